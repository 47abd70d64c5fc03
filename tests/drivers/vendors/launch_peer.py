"""Runs another project's simulator on the loopback address, in that project's environment.

    python launch_peer.py NAME FOLDER

It writes the detector's table to FOLDER/NAME.json, and ends when its standard input closes.
"""

import dataclasses
import json
import os
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np

HOST = "127.0.0.1"
FRAMES = 16


@contextmanager
def libertem_merlin(folder):
    """Replays FOLDER/frames.mib when its trigger port says so."""
    from libertem_live.detectors.merlin.sim import CameraSim

    ports = {"data_port": 0, "control_port": 0, "trigger_port": 0}
    camera = CameraSim(
        str(folder / "frames.mib"), (1, FRAMES), host=HOST, wait_trigger=True, **ports
    )
    camera.start()
    camera.wait_for_listen()
    (folder / "trigger_port").write_text(str(camera.trigger_t.port))
    yield {
        "driver": "merlin",
        "command_port": camera.control_t.port,
        "data_port": camera.server_t.port,
    }


@contextmanager
def libertem_dectris(folder):
    """Sends frame k, filled with k, in stream V1 as soon as it is armed."""
    from libertem_live.detectors.dectris.sim import DectrisSim

    camera = DectrisSim(port=0, zmqport=0, num_mock_frames=FRAMES)
    camera.start()
    try:
        camera.wait_for_listen()
        yield {
            "driver": "dectris",
            "port": camera.port,
            "stream_v1_port": camera.zmqport,
            "trigger": "exte",
        }
    finally:
        camera.api_server.terminate()


@contextmanager
def de_twin(folder):
    """Exposes a frame at each point of the list, and leaves a copy in FOLDER/ROW-COLUMN.npy."""
    from de_twin.detector import camera
    from de_twin.faces.deapi_server import TwinDeapiServer
    from de_twin.twin import DigitalTwin

    class Twin(DigitalTwin):
        def flux(self, request, *_, **__):
            """An even beam, since its own specimens take a minute to prepare."""
            area = self.detector.roi(request)
            return np.full((area.h, area.w), 1000, np.float32)

        def frames(self, *args, **kwargs):
            for frame, about in super().frames(*args, **kwargs):
                x, y = about.scan_point
                np.save(folder / f"{y}-{x}.npy", frame)
                yield frame, about

    small = dataclasses.replace(camera("Celeritas"), sensor_shape=(64, 96))
    with TwinDeapiServer(Twin(object(), small), 0, HOST, pace=False) as server:
        # With references it would send other values than it exposed.
        yield {
            "driver": "direct-electron",
            "port": server.port,
            "settings": {"Simulator Auto References": "Off"},
        }


if __name__ == "__main__":
    peers = {peer.__name__: peer for peer in (libertem_merlin, libertem_dectris, de_twin)}
    # Compiling their kernels would take far longer than these few frames.
    os.environ.update(NUMBA_DISABLE_JIT="1", DE_TWIN_NUMPY_DETECTOR="1")
    name, folder = sys.argv[1], Path(sys.argv[2])
    with peers[name](folder) as table:
        (written := folder / f"{name}.part").write_text(json.dumps({"host": HOST} | table))
        written.rename(folder / f"{name}.json")
        sys.stdin.read()
    os._exit(0)  # their threads cannot all be stopped
