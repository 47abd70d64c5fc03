import io
import time
import uuid

import h5py

SMALL = {"scan": {"shape": (24, 32), "ratio": 0.25}}
SLOW = {"scan": {"shape": (24, 32), "ratio": 0.25, "dwell_ms": 200}}
QUICK = {"method": "interpolate"}


def new_label():
    return uuid.uuid4().hex


def labelled(client, label):
    return [one for one in client.acquisitions() if one.status.label == label]


def until(condition, timeout_s=30):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def stored_frames(client, id, pass_number=0):
    """Return the positions and frames that the service holds."""
    answer = client.request("GET", f"/v1/acquisitions/{id}/frames.h5?pass={pass_number}")
    with h5py.File(io.BytesIO(answer.content)) as file:
        return file["positions"][:], file["frames"][:]


def stop_everything(client):
    """Leave a shared service idle for the next test."""
    for detector in client.detectors():
        if detector.acquisition:
            client.acquisition(detector.acquisition).cancel()
    until(lambda: not any(detector.busy for detector in client.detectors()))
