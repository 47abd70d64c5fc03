"""Picks the reader for a file."""

from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

from sparse4d._errors import InputError
from sparse4d.drivers._files.errors import FileError, reading, require_file
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.recording import Recording
from sparse4d.drivers._files.unread_formats import refuse_by_name

Format = tuple[str, str]
"""What a file is, and its reader: `module.function(path, options, opened)` returns `Contents`.

A reader is imported only when needed. Whatever it leaves open goes on the stack `opened`.
"""

_HDF5 = ("an HDF5 file", "hdf5.open_hdf5")
_MATLAB_7_3 = ("a MATLAB file", "matlab.open_matlab_7_3")
_RAW = ("raw frames", "raw.open_raw")
_ZARR = ("a Zarr store", "zarr_files.open_zarr")
_BY_SUFFIX: dict[str, Format] = {
    ".npy": ("a NumPy array", "numpy_files.open_npy"),
    ".npz": ("a NumPy archive", "numpy_files.open_npz"),
    ".mat": ("a MATLAB file", "matlab.open_matlab_5"),
    ".xml": ("an EMPAD description", "empad.open_empad"),
    ".blo": ("an ASTAR block file", "rosetta.open_blockfile"),
    **dict.fromkeys((".mib", ".hdr"), ("a Merlin recording", "merlin.open_mib")),
    **dict.fromkeys((".mrc", ".mrcs"), ("an MRC stack", "direct_electron.open_mrc")),
    **dict.fromkeys((".dm3", ".dm4"), ("a Gatan file", "rosetta.open_gatan")),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".emd", ".hspy", ".nxs", ".dm5"), _HDF5),
    **dict.fromkeys((".zspy", ".zarr", ".zip"), _ZARR),
    **dict.fromkeys((".raw", ".bin", ".dat"), _RAW),
}
_ZARR_MARKS = (".zgroup", ".zarray", "zarr.json")
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_NO_OPTIONS = FileOptions()


def open_recording(
    path: Path, options: FileOptions = _NO_OPTIONS, pass_number: int | None = None
) -> Recording:
    """Open a file of frames without reading them."""
    path = Path(path)
    if path.name in _ZARR_MARKS:
        path = path.resolve().parent
    if not path.is_dir():
        require_file(path)
    elif path.suffix.lower() not in (".zspy", ".zarr") and not any(
        (path / mark).is_file() for mark in _ZARR_MARKS
    ):
        raise FileError(
            f"{path} is not a file, nor a folder of Zarr or of a stored acquisition; name the "
            "file of frames, or stack single frames into one with numpy.save"
        )
    with ExitStack() as opened:
        with reading(path, "frames"):
            expected, reader = _format(path, options)
        module, function = reader.split(".")
        read = getattr(import_module(f"sparse4d.drivers._files.{module}"), function)
        with reading(path, expected):
            contents = read(path, options, opened)
            contents.keep_pass(pass_number)
            recording = Recording(path, contents, options)
        recording.resources.push(opened.pop_all())
    return recording


def _format(path: Path, options: FileOptions) -> Format:
    found = _ZARR if path.is_dir() else _by_content(path) or _BY_SUFFIX.get(path.suffix.lower())
    described = options.frame_shape or options.dtype
    if described or options.offset_bytes or options.frame_gap_bytes:
        if found not in (None, _RAW):
            raise InputError(
                "it describes its own frames; leave out --frame-shape, --dtype, --offset-bytes "
                "and --frame-gap-bytes, which are for raw files"
            )
        return _RAW
    if found is None:
        refuse_by_name(path)
        raise InputError(
            f"expected one of {' '.join(_BY_SUFFIX)}, found {path.suffix or 'no suffix'}; "
            "for raw frames, give --frame-shape and --dtype"
        )
    return found


def _by_content(path: Path) -> Format | None:
    with path.open("rb") as file:
        start = file.read(32)
        if start.startswith(b"version https://git-lfs"):
            raise InputError("expected data, found Git LFS's pointer to them; run: git lfs pull")
        # HDF5 may leave room before its mark for another program's header.
        for offset in (0, *(2**power for power in range(9, 21))):
            file.seek(offset)
            if file.read(8) == _HDF5_MARK:
                is_matlab = start.startswith(b"MATLAB") or path.suffix.lower() == ".mat"
                return _MATLAB_7_3 if is_matlab else _HDF5
    return None
