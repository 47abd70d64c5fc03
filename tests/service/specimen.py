"""A small made-up recording, so that tests know every frame that the service should hold."""

import functools
import json

import h5py
import numpy as np
import zmq

SHAPE, SENSOR = (40, 56), (24, 20)
OPTICS = {
    "voltage_kv": 100.0,
    "semiangle_mrad": 24.0,
    "detector_pixel_mrad": 4.0,
    "scan_step_nm": 0.02,
    "probe_current_pa": 10.0,
    "centre": (12.0, 10.0),
    "rotation_deg": 0.0,
}
PLAN = {"scan": {"ratio": 0.25, "seed": 1}}
QUICK = {"method": "interpolate"}
LIMITS = "[limits]\nsilence_s = 3\ngap_wait_s = 1.5\n"


@functools.cache
def cube():
    """A disc that a lattice of bumps pushes about, over a background that follows the bumps."""
    rows, columns = np.indices(SHAPE)
    phase = np.cos(rows / 2.5) + np.cos(columns / 3 + rows / 9)
    shift = [2 * slope[..., None, None] for slope in np.gradient(phase)]
    y, x = np.indices(SENSOR)
    disc = np.clip(6.5 - np.hypot(y - 12 - shift[0], x - 10 - shift[1]), 0, 1)
    mean = 400 * disc + 5 * (2.5 + phase[..., None, None])
    return np.random.default_rng(0).poisson(mean).astype(np.uint16)


def write_recording(path):
    with h5py.File(path, "w") as file:
        file["data"] = cube()
        file["data"].attrs.update(OPTICS)
    return path


def replay_flags(folder):
    return ["--replay", write_recording(folder / "scan.h5"), "--frames-per-second", 5000]


def paced(seconds, **scan):
    """Return `PLAN`, slowed to take this long."""
    scan = PLAN["scan"] | scan
    return {"scan": scan | {"dwell_ms": 1e3 * seconds / (scan["ratio"] * SHAPE[0] * SHAPE[1])}}


def frames_at(positions):
    return cube()[tuple(np.transpose(positions))]


class Pushed:
    """An acquisition on `external`, fed by a sender that knows only the wire format."""

    def __init__(self, service, count=16, **request):
        scan = {"shape": SHAPE, "ratio": count / (SHAPE[0] * SHAPE[1]), "dwell_ms": 1}
        plan = {"detector": "external", "sensor": SENSOR, "scan": scan, "optics": OPTICS}
        self.status = service.start({"plan": plan, "reconstruction": QUICK} | request)
        self.id = self.status["id"]
        self.positions = service.array(self.id, "/positions.npy")
        self.frames = frames_at(self.positions)
        self.socket = zmq.Context.instance().socket(zmq.PUSH)
        self.socket.linger, self.socket.sndtimeo = 0, 30_000

    def __enter__(self):
        self.socket.connect(self.status["stream"])
        return self

    def __exit__(self, *_):
        self.socket.close()

    def message(self, *parts, **fields):
        header = json.dumps({"v": 1, "acquisition": self.id} | fields).encode()
        self.socket.send_multipart([header, *parts])

    def send(self, first, stop=None, frames=None, **fields):
        frames = self.frames[first : stop or first + 1] if frames is None else frames
        layout = {"count": len(frames), "shape": frames.shape[1:], "dtype": frames.dtype.str}
        self.message(frames.tobytes(), type="frames", first=first, **layout | fields)

    def end(self, sent, **fields):
        self.message(type="end", sent=sent, **fields)
