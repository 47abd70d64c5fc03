"""Frames received and durably stored, beside bare pyzmq: python -m benchmarks.receive

One sender feeds both. The peer has the worker's checksum and sync interval, and does nothing else.
The worker also makes live images meanwhile, as it does in use.
"""

import multiprocessing
import os
import statistics
import tempfile
import time
import zlib
from pathlib import Path

import numpy as np
import zmq

from sparse4d._wire import frames_message
from sparse4d.service._worker.main import SYNC_INTERVAL_S
from tests.services import running_service

# (frame side, frames in a message, scan side): 0.5 and 2 GiB in all
CASES = ((32, 256, 512), (128, 64, 256))
ROUNDS = 3


def bare_receiver(path, messages, pipe):
    with zmq.Context() as context, context.socket(zmq.PULL) as socket, path.open("wb", 0) as file:
        pipe.send(f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}")
        sync_at = 0
        for _ in range(messages):
            _, frames = socket.recv_multipart(copy=False)
            file.write(zlib.crc32(frames.buffer).to_bytes(4))
            file.write(frames.buffer)
            if time.monotonic() >= sync_at:
                os.fsync(file.fileno())
                sync_at = time.monotonic() + SYNC_INTERVAL_S
        os.fsync(file.fileno())
        pipe.send("stored")


def seconds_to_store(address, acquisition, batch, total, wait):
    starts = range(0, total, len(batch))
    payload = batch.tobytes()
    headers = [frames_message(acquisition, first, batch)[0] for first in starts]
    with zmq.Context.instance().socket(zmq.PUSH) as socket:
        socket.connect(address)
        time.sleep(0.5)
        began = time.perf_counter()
        for header in headers:
            socket.send_multipart([header, payload], copy=False)
        wait()
        return time.perf_counter() - began


def peer_seconds(folder, batch, total):
    context, path = multiprocessing.get_context("spawn"), folder / "bare"
    here, there = context.Pipe()
    process = context.Process(target=bare_receiver, args=(path, total // len(batch), there))
    process.start()
    seconds = seconds_to_store(here.recv(), "bare", batch, total, here.recv)
    process.join()
    path.unlink()
    return seconds


def own_seconds(service, batch, scan_side):
    scan, total = {"shape": [scan_side] * 2, "pattern": "full"}, scan_side**2
    status = service.start(
        {"plan": {"detector": "external", "sensor": batch.shape[1:], "scan": scan}}
    )
    id = status["id"]

    def wait():
        service.wait(id, lambda status: status["frames"]["stored"] == total)

    seconds = seconds_to_store(status["stream"], id, batch, total, wait)
    service.wait(id, timeout_s=600)
    service.http.delete(f"/v1/acquisitions/{id}")
    return seconds


def main():
    print("| Frames | sparse4d | Bare pyzmq | Ratio: median (range) |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, running_service(folder) as service:
        for side, count, scan_side in CASES:
            batch = np.random.default_rng(0).poisson(5, (count, side, side)).astype(np.uint16)
            total, own, peer = scan_side**2, [], []
            for _ in range(ROUNDS):
                os.sync()
                peer.append(peer_seconds(Path(folder), batch, total))
                os.sync()
                own.append(own_seconds(service, batch, scan_side))
            rates = [total / statistics.median(times) for times in (own, peer)]
            cells = [f"{rate:,.0f}/s, {rate * batch[0].nbytes / 1e9:.2f} GB/s" for rate in rates]
            ratios = np.divide(peer, own)
            ratio = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
            print(
                f"| {side}×{side}, {count} a message | {' | '.join(cells)} | {ratio} |", flush=True
            )


if __name__ == "__main__":
    main()
