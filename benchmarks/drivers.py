"""How many frames a second each driver can decode on one core, beside the bare decoder.

python -m benchmarks.drivers
"""

import time
from functools import partial

import h5py
import hdf5plugin
import numpy as np

from sparse4d import Readout
from sparse4d._readout import pixel_grid
from sparse4d.drivers import Exposure
from sparse4d.drivers._dectris.messages import StreamV1, StreamV2
from sparse4d.drivers._merlin import protocol
from sparse4d.drivers._series import Series
from tests.drivers.vendors.dectris_stand_in import v1_image, v2_image
from tests.drivers.vendors.merlin_stand_in import frame_body, message

FRAMES = 2000


def low_dose_frame(side):
    radius = np.hypot(*(np.indices((side, side)) - side / 2))
    return np.random.default_rng(0).poisson(np.where(radius < side / 5, 1, 0.01)).astype("<u2")


def dectris(parser, encode, frame):
    parts = encode(1, 0, frame)

    def decode():
        [image] = filter(None, map(parser.parse, parts))
        return image.pixels(frame.shape, None)

    return decode


def merlin(frame):
    sent, splitter = message(frame_body(0, frame)), protocol.Splitter(2**20)

    def decode():
        splitter.feed(sent)
        return protocol.parse_frame(splitter.pop())[1]

    return decode


def through_the_driver(decode, frame):
    grid, numbers = pixel_grid(Readout(), frame.shape), iter(range(FRAMES))
    series = Series(Exposure(np.zeros((FRAMES, 2), np.int32), (1, 1), 1, grid, 10), hand_over=False)
    for batch in series.batches(lambda: (next(numbers), decode())):
        last = batch.frames[-1]
    np.testing.assert_array_equal(last, frame)


def hdf5_filter(frame):
    """Return a read of the same frames through HDF5's own bslz4 filter."""
    file = h5py.File(f"{id(frame)}", "w", driver="core", backing_store=False, rdcc_nbytes=0)
    stack = np.broadcast_to(frame, (100, *frame.shape))
    codec = hdf5plugin.Bitshuffle(cname="lz4")
    stored = file.create_dataset("frames", data=stack, chunks=(1, *frame.shape), **codec)
    return lambda: [stored[:][-1, 0, 0] for _ in range(FRAMES // 100)]


def byte_swap(frame):
    sent = frame.astype(">u2")
    return lambda: [sent.astype("<u2")[0, 0] for _ in range(FRAMES)]


def frames_per_second(work):
    def cpu_s():
        began_s = time.process_time()
        work()
        return time.process_time() - began_s

    return FRAMES / min(cpu_s() for _ in range(3))


def main():
    v1, v2 = partial(dectris, StreamV1(), v1_image), partial(dectris, StreamV2(), v2_image)
    cases = [
        ("DECTRIS V2, bslz4", 96, v2, "HDF5's bslz4 filter", hdf5_filter),
        ("DECTRIS V2, bslz4", 192, v2, "HDF5's bslz4 filter", hdf5_filter),
        ("DECTRIS V1, bslz4", 512, v1, "HDF5's bslz4 filter", hdf5_filter),
        ("Merlin, 12 bits", 256, merlin, "NumPy's byte swap", byte_swap),
    ]
    print("| Stream | Frame | Frames/s | Bare decoder | Share of its rate |")
    print("|---|---|---|---|---|")
    for name, side, decoder, peer_name, peer in cases:
        frame = low_dose_frame(side)
        ours = frames_per_second(partial(through_the_driver, decoder(frame), frame))
        share = ours / frames_per_second(peer(frame))
        print(f"| {name} | {side}×{side} | {round(ours, -2):,.0f} | {peer_name} | {share:.2f} |")


if __name__ == "__main__":
    main()
