"""Picks the reader for a file."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import h5py

from sparse4d._errors import InputError
from sparse4d.drivers._files import direct_electron, merlin, rosetta
from sparse4d.drivers._files.contents import Contents
from sparse4d.drivers._files.errors import reading, require_file
from sparse4d.drivers._files.hdf5 import open_hdf5
from sparse4d.drivers._files.numpy_files import open_npy, open_npz
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.raw import open_raw
from sparse4d.drivers._files.recording import Recording

Reader = Callable[[Path, FileOptions, ExitStack], Contents]
"""Whatever a reader leaves open goes on the stack."""

_HDF5: tuple[str, Reader] = ("an HDF5 file", open_hdf5)
_RAW: tuple[str, Reader] = ("raw frames", open_raw)
_BY_SUFFIX: dict[str, tuple[str, Reader]] = {
    ".npy": ("a NumPy array", open_npy),
    ".npz": ("a NumPy archive", open_npz),
    ".mib": ("a Merlin recording", merlin.open_mib),
    ".hdr": ("a Merlin recording", merlin.open_mib),
    ".mrc": ("an MRC stack", direct_electron.open_mrc),
    ".mrcs": ("an MRC stack", direct_electron.open_mrc),
    ".xml": ("an EMPAD description", rosetta.open_empad),
    ".blo": ("an ASTAR block file", rosetta.open_blockfile),
    ".dm3": ("a Gatan file", rosetta.open_gatan),
    ".dm4": ("a Gatan file", rosetta.open_gatan),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".emd", ".hspy", ".nxs"), _HDF5),
    **dict.fromkeys((".raw", ".bin", ".dat"), _RAW),
}
_NO_OPTIONS = FileOptions()


def open_recording(path: Path, options: FileOptions = _NO_OPTIONS) -> Recording:
    """Open a file of frames without reading them."""
    path = Path(path)
    require_file(path)
    with ExitStack() as opened:
        with reading(path, "frames"):
            expected, reader = _format(path, options)
        with reading(path, expected):
            recording = Recording(path, reader(path, options, opened), options)
        recording.resources.push(opened.pop_all())
    return recording


def _format(path: Path, options: FileOptions) -> tuple[str, Reader]:
    found = _HDF5 if h5py.is_hdf5(path) else _BY_SUFFIX.get(path.suffix.lower())
    described = options.frame_shape or options.dtype
    if described or options.offset_bytes or options.frame_gap_bytes:
        if found not in (None, _RAW):
            raise InputError(
                "it describes its own frames; leave out --frame-shape, --dtype, --offset-bytes "
                "and --frame-gap-bytes, which are for raw files"
            )
        return _RAW
    if found is None:
        raise InputError(
            f"expected one of {' '.join(_BY_SUFFIX)}, found {path.suffix or 'no suffix'}; "
            "for raw frames, give --frame-shape and --dtype"
        )
    return found
