"""Small files in each vendor's layout, written without the product's help."""

import struct

import h5py
import numpy as np

from sparse4d.drivers._files import FileOptions, open_recording


def counts(*shape, dtype=np.uint16):
    return np.random.default_rng(sum(shape)).integers(1, 200, shape).astype(dtype)


def read(path, **options):
    """Return a fully sampled recording as a 4D array, and the closed recording."""
    with open_recording(path, FileOptions(**options)) as recording:
        everywhere = np.argwhere(np.ones(recording.scan_shape))
        frames = recording.frames_at(everywhere)
    return frames.reshape(*recording.scan_shape, *frames.shape[1:]), recording


def hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)
    return path


def mib(path, frames, numbers=None, pause_every=None, **settings):
    with path.open("wb") as file:
        for number, frame in zip(numbers or range(len(frames)), frames, strict=True):
            micros = 1000 * number + (300 * (number // pause_every) if pause_every else 0)
            header = (
                f"MQ1,{(number + 1) % 10**6:06},00384,01,{frame.shape[1]:04},{frame.shape[0]:04},"
                f"U16,   1x1,01,2024-01-01 10:00:00.0,0.001,0,0,0,"
                f"MQ1A,2024-01-01T10:00:00.{micros % 10**6:06}000Z,1000000ns,12,"
            )
            file.write(header.encode().ljust(384, b"\0") + frame[::-1].astype(">u2").tobytes())
    if settings:
        lines = "".join(f"{name}:\t{value}\r\n" for name, value in settings.items())
        path.with_suffix(".hdr").write_bytes(
            f"HDR,\t\r\nT (°C):\t20\r\n{lines}End\t".encode("latin-1")
        )
    return path


def mrc(path, frames, order="<", info=None):
    count, rows, columns = frames.shape
    header = struct.pack(f"{order}4i76xi", columns, rows, count, 6, 40).ljust(1064, b"\0")
    path.write_bytes(header + frames.astype(f"{order}u2").tobytes())
    if info:
        lines = "".join(f"{name:40}= {value}\r\n" for name, value in info.items())
        path.with_name(path.name.replace("movie.mrc", "info.txt")).write_text(lines)
    return path


def arina(folder, frames, per_file, triggers=None):
    import hdf5plugin

    with h5py.File(folder / "scan_master.h5", "w") as master:
        for number, start in enumerate(range(0, len(frames), per_file), 1):
            name = f"scan_data_{number:06}.h5"
            with h5py.File(folder / name, "w") as file:
                file.create_dataset(
                    "entry/data/data",
                    data=frames[start : start + per_file],
                    chunks=(1, *frames.shape[1:]),
                    **hdf5plugin.Bitshuffle(),
                )
            master[f"entry/data/data_{number:06}"] = h5py.ExternalLink(name, "/entry/data/data")
        master["entry/instrument/detector/detectorSpecific/ntrigger"] = triggers or len(frames)
    return folder / "scan_master.h5"


def empad(folder, cube, raw_name="scan.raw", more=""):
    np.pad(cube, [(0, 0), (0, 0), (0, 2), (0, 0)], constant_values=-1).astype("<f4").tofile(
        folder / "scan.raw"
    )
    (folder / "scan.xml").write_text(
        f"<root><pix_x>{cube.shape[1]}</pix_x><pix_y>{cube.shape[0]}</pix_y>"
        f'<raw_file filename="{raw_name}"/><exposure_time>2</exposure_time>{more}</root>'
    )
    return folder / "scan.xml"


def blockfile(path, cube):
    rows, columns, side, _ = cube.shape
    header = b"IMGBLO" + struct.pack(
        "<HIIIHHHHHddIHId",
        258,
        4096,
        4096 + rows * columns,
        0,
        side,
        0,
        columns,
        rows,
        0,
        2.5,
        2.5,
        200_000,
        100,
        100,
        45_000.0,
    )
    frames = (b"\xaa\x55\0\0\0\0" + frame.tobytes() for frame in cube.reshape(-1, side, side))
    path.write_bytes(header.ljust(4096 + rows * columns, b"\0") + b"".join(frames))
    return path


def dm4(path, array, scales, tags=None):
    def body(value):
        if isinstance(value, dict | list):
            named = value.items() if isinstance(value, dict) else [("", item) for item in value]
            return struct.pack(">BBQ", 0, 1, len(value)) + b"".join(tag(*item) for item in named)
        if isinstance(value, str):
            value = np.frombuffer(value.encode("utf-16-le"), "<u2")
        if isinstance(value, np.ndarray):
            return (
                b"%%%%" + struct.pack(">4Q", 3, 20, 4, value.size) + value.astype("<u2").tobytes()
            )
        code, form = (7, "<d") if isinstance(value, float) else (3, "<i")
        return b"%%%%" + struct.pack(">2Q", 1, code) + struct.pack(form, value)

    def tag(name, value):
        content, kind = body(value), 20 if isinstance(value, dict | list) else 21
        return (
            struct.pack(f">BH{len(name)}sQ", kind, len(name), name.encode(), len(content)) + content
        )

    axes = [{"Origin": 0.0, "Scale": size, "Units": unit} for size, unit in scales[::-1]]
    data = {"Calibrations": {"Dimension": axes}, "Data": array, "DataType": 10}
    image = {
        "ImageData": data | {"Dimensions": list(array.shape[::-1])},
        "ImageTags": {"Microscope Info": {"Voltage": 200_000.0}} | (tags or {}),
        "Name": "scan",
    }
    root = body({"ImageList": [image], "Thumbnails": []})
    path.write_bytes(struct.pack(">IQI", 4, len(root), 1) + root + bytes(8))
    return path


def disc(shape, centre, radius):
    y, x = np.indices(shape)
    return np.clip(radius + 0.5 - np.hypot(y - centre[0], x - centre[1]), 0, 1)


def scan_of_discs(brightness, frame=(20, 24), radius=5):
    pattern = 40 * disc(frame, np.divide(frame, 2), radius) + 1
    return np.random.default_rng(0).poisson(brightness[..., None, None] * pattern).astype("u2")


def matlab_7_3(path, chunked=False, **variables):
    """MATLAB reverses each array's axes, gives it at least two, and makes a struct a group."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            stored = np.atleast_2d(value).T
            file.create_dataset(name, data=stored, compression="gzip" if chunked else None)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def events(path, lists, frame, scan, positions=None, version=None):
    with h5py.File(path, "w") as file:
        stored = file.create_dataset("electron_events/frames", len(lists), h5py.vlen_dtype("u4"))
        for index, struck in enumerate(lists):
            stored[index] = struck
        stored.attrs.update(Nx=frame[0], Ny=frame[1])
        listed = np.arange(scan[0] * scan[1]) if positions is None else positions
        file["electron_events/scan_positions"] = listed
        file["electron_events/scan_positions"].attrs.update(Nx=scan[1], Ny=scan[0])
        if version:
            file.attrs["version"] = version
    return path
