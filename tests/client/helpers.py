import uuid

from tests.services import until

SMALL = {"scan": {"shape": (24, 32), "ratio": 0.25}}
SLOW = {"scan": {"shape": (24, 32), "ratio": 0.25, "dwell_ms": 400}}
QUICK = {"method": "interpolate"}


def new_label():
    return uuid.uuid4().hex


def labelled(client, label):
    return [one for one in client.acquisitions() if one.status.label == label]


def stop_everything(client):
    """Leave a shared service idle for the next test."""
    for detector in client.detectors():
        if detector.acquisition:
            client.acquisition(detector.acquisition).cancel()
    until(lambda: not any(detector.busy for detector in client.detectors()))
