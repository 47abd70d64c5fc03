"""2 GiB of each format, read beside its own library: python -m benchmarks.files [FORMAT ...]

Both sides give every frame in raster order as a plain array, each in a process of its own, from a
warm page cache. Ours go in the slices that a reconstruction asks for. A library reads whole rows
of chunks, or all at once if it can do no less. The event lists' peer needs `pip install stempy`.
Files are made in the temporary folder, one at a time, and deleted.
"""

import argparse
import multiprocessing
import resource
import struct
import tempfile
import time
import zlib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import numpy as np

SIDE, EVENT_SIDE, EVENTS_A_FRAME = 128, 576, 8192
SLICE_VALUES = 2**18


def scan_rows(rows):
    """Yield rows of 256 noisy discs. The frames' totals tell any mix-up of positions."""
    rng = np.random.default_rng(0)
    lit = np.hypot(*np.indices((SIDE, SIDE)) - SIDE // 2) < 30
    frames = rng.poisson(40 * lit + 0.5, (256, SIDE, SIDE)).astype(np.uint16)
    for _ in range(rows):
        yield frames[rng.permutation(256)]


def write_zarr(path, rows, chunk):
    import numcodecs
    import zarr

    array = zarr.open_group(path, zarr_format=2).create_array(
        "Experiments/scan/data",
        shape=(rows, 256, SIDE, SIDE),
        dtype="u2",
        chunks=(chunk, chunk, SIDE, SIDE),
        compressors=numcodecs.Blosc("zstd", 1),  # HyperSpy's default
    )
    lines = scan_rows(rows)
    for start in range(0, rows, chunk):
        array[start : start + chunk] = np.array([next(lines) for _ in range(start, rows)[:chunk]])


def read_zarr(path):
    import zarr

    array = zarr.open_array(path / "Experiments/scan/data", mode="r")
    for start in range(0, array.shape[0], array.chunks[0]):
        yield from array[start : start + array.chunks[0]]


def write_matlab_5(path, rows, packed):
    from scipy.io import savemat

    cube = np.array(list(scan_rows(rows - 1)))  # a variable must stay below 2 GiB
    savemat(path, {"dp": cube.transpose(2, 3, 0, 1)})
    if packed:  # SciPy's own compression takes minutes, and reads no differently
        content = memoryview(path.read_bytes())
        variable = zlib.compress(content[128:], 1)
        path.write_bytes(bytes(content[:128]) + struct.pack("<II", 15, len(variable)) + variable)


def read_matlab_5(path):
    from scipy.io import loadmat

    for row in loadmat(path)["dp"].transpose(2, 3, 0, 1):
        yield np.ascontiguousarray(row)


def write_matlab_7_3(path, rows):
    with h5py.File(path, "w", userblock_size=512) as file:
        shape, chunks = (256, rows, SIDE, SIDE), (1, 2, SIDE, SIDE)
        dp = file.create_dataset("dp", shape, "u2", chunks=chunks, compression=1)
        lines = scan_rows(rows)
        for row in range(0, rows, 2):
            dp[:, row : row + 2] = np.stack([next(lines), next(lines)], 1).swapaxes(2, 3)


def read_matlab_7_3(path):
    with h5py.File(path) as file:
        for start in range(0, file["dp"].shape[1], 2):
            for row in file["dp"][:, start : start + 2].transpose(1, 0, 3, 2):
                yield np.ascontiguousarray(row)


def write_events(path, rows):
    rng, lists = np.random.default_rng(0), np.empty(256, object)
    for index in range(256):
        struck = rng.choice(EVENT_SIDE**2, EVENTS_A_FRAME + index - 128, replace=False)
        lists[index] = np.sort(struck).astype(np.uint32)
    with h5py.File(path, "w") as file:
        file.attrs["version"] = 3
        stored = file.create_dataset("electron_events/frames", rows * 256, h5py.vlen_dtype("u4"))
        for row in range(rows):
            stored[256 * row : 256 * (row + 1)] = rng.permutation(lists)
        stored.attrs.update(Nx=EVENT_SIDE, Ny=EVENT_SIDE)
        file["electron_events/scan_positions"] = np.arange(rows * 256)
        file["electron_events/scan_positions"].attrs.update(Nx=256, Ny=rows)


def read_events(path):
    from stempy.io import SparseArray

    counted = SparseArray.from_hdf5(path, dtype=np.uint16, sparse_slicing=False)
    for row, column in np.ndindex(counted.scan_shape):
        yield counted[row, column].reshape(1, EVENT_SIDE, EVENT_SIDE)


def read_ours(path):
    from sparse4d.drivers._files import open_recording

    with open_recording(path) as recording:
        frames = recording.measurement().frames
        step = max(4, SLICE_VALUES // (frames.shape[1] * frames.shape[2]))
        for start in range(0, frames.shape[0], step):
            yield frames[start : start + step]


FORMATS = {
    "zspy": ("a.zspy", write_zarr, (16,), read_zarr),
    "zspy-large-chunks": ("a.zspy", write_zarr, (56,), read_zarr),
    "mat-v6": ("a.mat", write_matlab_5, (False,), read_matlab_5),
    "mat-v7": ("a.mat", write_matlab_5, (True,), read_matlab_5),
    "mat-v7.3": ("a.mat", write_matlab_7_3, (), read_matlab_7_3),
    "events": ("a.h5", write_events, (), read_events),
}


def timed(read, path):
    """Return the processor and wall times, the peak memory in MiB, and a row of each frame."""
    started = time.process_time(), time.perf_counter()
    marks = np.concatenate([frames[:, 60, 32:96].copy() for frames in read(path)])
    seconds = time.process_time() - started[0], time.perf_counter() - started[1]
    return *seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, marks


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("formats", nargs="*", default=list(FORMATS))
    parser.add_argument("--rows", type=int, default=256, help="256 make 2 GiB")
    arguments = parser.parse_args()
    for name in arguments.formats:
        file_name, write, how, read_peer = FORMATS[name]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / file_name
            apart(write, path, arguments.rows, *how)
            peer, ours = apart(timed, read_peer, path), apart(timed, read_ours, path)
        np.testing.assert_array_equal(ours[3], peer[3])
        print(
            f"{name}: processor {ours[0]:.1f} s against {peer[0]:.1f} s "
            f"({ours[0] / peer[0]:.2f} times), wall {ours[1]:.1f} s against {peer[1]:.1f} s, "
            f"peak {ours[2]:.0f} MiB against {peer[2]:.0f} MiB",
            flush=True,
        )


if __name__ == "__main__":
    main()
