"""Careful access to HDF5, which can point at any other file and reads what is absent as zeros."""

import math
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sparse4d._errors import InputError
from sparse4d.drivers._files.arrays import chunk_grid, frames_in
from sparse4d.drivers._files.blocks import CACHE_BYTES
from sparse4d.drivers._files.contents import MAX_SMALL_ARRAY_BYTES
from sparse4d.drivers._files.errors import from_formats_extra, sibling


def open_file(path: Path) -> h5py.File:
    if not h5py.is_hdf5(path):
        with path.open("rb") as file:
            raise InputError(
                f"expected an HDF5 file, found one that starts with {file.read(8)!r}; "
                "check its type"
            )
    try:
        return h5py.File(path, "r", rdcc_nbytes=CACHE_BYTES, rdcc_nslots=521)
    except OSError as error:
        if stated := re.search(r"truncated file.*stored_eof = (\d+)", str(error)):
            raise InputError(
                f"expected {int(stated[1]):,} bytes in {path.name}, found {path.stat().st_size:,}; "
                "the file is cut short, so copy it again"
            ) from None
        if isinstance(error, BlockingIOError):
            raise InputError(f"another program is writing {path.name}; close it there") from None
        raise


def member(group: Any, name: str) -> Any:
    """Return what is stored at `name` in this very file, or None."""
    for part in name.strip("/").split("/"):
        link = group.get(part, getlink=True) if isinstance(group, h5py.Group) else None
        if not isinstance(link, h5py.HardLink):
            return None
        group = group[part]
    return group


def shapes(file: h5py.File) -> dict[str, tuple[int, ...]]:
    """Return the shape of each array of numbers in this very file."""
    found = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "uifbc":
            found[f"/{name}"] = item.shape

    file.visititems(note)  # follows hard links only
    return found


def small(group: Any, name: str) -> Any:
    """Return the values of a data set that is not frames, or None."""
    found = member(group, name)
    if not isinstance(found, h5py.Dataset) or found.is_virtual or found.external:
        return None
    if found.nbytes > MAX_SMALL_ARRAY_BYTES:
        raise InputError(f"{found.name}, of shape {found.shape}, is too large; check the file")
    return found[()]


def check_storage(dataset: h5py.Dataset, *, may_be_virtual: bool = True) -> None:
    """Refuse frames that lie outside the folder, or that HDF5 would make up as zeros."""
    if dataset.external or (dataset.is_virtual and not may_be_virtual):
        raise InputError(f"the values of {dataset.name} lie in other files; open those instead")
    if dataset.is_virtual:
        _check_sources(dataset)
        return
    if not dataset.id.get_storage_size():
        raise InputError(f"expected frames in {dataset.name}, found that none was ever written")
    layout = dataset.id.get_create_plist()
    filters = (layout.get_filter(index)[0] for index in range(layout.get_nfilters()))
    if not all(map(h5py.h5z.filter_avail, filters)):
        from_formats_extra("hdf5plugin")


def unwritten_frames(dataset: h5py.Dataset, detector_first: bool = False) -> Any:
    """An interrupted writer leaves chunks out, and HDF5 would read them as zeros."""
    if dataset.chunks is None:
        return None
    grid = chunk_grid(dataset.shape, dataset.chunks)
    expected, found = math.prod(grid), dataset.id.get_num_chunks()
    if found == expected:
        return None
    frames = math.prod(dataset.shape[2:] if detector_first else dataset.shape[:-2])
    if max(expected, frames) > 2**28:
        raise InputError(
            f"expected {expected:,} chunks in {dataset.name}, found {found:,}; copy it again"
        )
    written = np.zeros(grid, bool)

    def note(chunk: Any) -> None:
        written[tuple(np.floor_divide(chunk.chunk_offset, dataset.chunks))] = True

    dataset.id.chunk_iter(note)
    return frames_in(~written, dataset.shape, dataset.chunks, detector_first)


def _check_sources(dataset: h5py.Dataset) -> None:
    path, sources = Path(dataset.file.filename), dataset.virtual_sources()
    for file_name, name in {(source.file_name, source.dset_name) for source in sources}:
        if "%" in file_name + name:  # a pattern that HDF5 expands by itself
            raise InputError(f"the values of {dataset.name} lie in other files; open those instead")
        with open_file(path if file_name == "." else sibling(path, file_name)) as file:
            check_storage(required(file, name), may_be_virtual=False)
    mapped = sum(source.vspace.get_select_npoints() for source in sources)
    if mapped < math.prod(dataset.shape):
        raise InputError(
            f"expected {math.prod(dataset.shape):,} values in {dataset.name}, found sources for "
            f"{mapped:,}; open the source files instead"
        )


def required(file: h5py.File, name: str) -> h5py.Dataset:
    found = member(file, name)
    if not isinstance(found, h5py.Dataset):
        raise InputError(
            f"expected the data set {name} in {Path(file.filename).name}, found none; copy it again"
        )
    return found
