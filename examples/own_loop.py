import numpy as np

from sparse4d.client import Client


def expose(row, column):
    """Stands for your code that moves the beam and reads the camera. This disc is made up."""
    y, x = np.ogrid[-64:64, -64:64]
    radius = np.hypot(y - 2 * np.sin(row / 4), x - 2 * np.sin(column / 4))
    return (100 * np.clip((34 - radius) / 4, 0, 1)).astype(np.uint16)


scan = {"shape": (48, 64), "ratio": 0.125, "seed": 1}
plan = {"detector": "external", "sensor": (128, 128), "scan": scan, "readout": {"factor": 4}}
optics = {"centre": (64, 64), "rotation_deg": 0}
with Client().acquire(plan, optics=optics, label="made-up frames") as acquisition:
    with acquisition.sender() as sender:  # leaving it waits until every frame is on disk
        for row, column in acquisition.positions():
            if sender.should_stop:  # somebody pressed Stop, or a stop rule was met
                break
            sender.send(expose(row, column))
    status = acquisition.wait()

print(status.id, status.state, status.frames.stored)
