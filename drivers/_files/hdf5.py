"""HDF5 in all its dialects: plain, EMD and py4DSTEM, HyperSpy, DECTRIS, and our own."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sparse4d.drivers._files import arina, events, gatan
from sparse4d.drivers._files.arrays import array_contents
from sparse4d.drivers._files.axis_order import Hints
from sparse4d.drivers._files.compact import COMPACT_FORMAT, open_compact
from sparse4d.drivers._files.contents import Contents, choose
from sparse4d.drivers._files.errors import sibling
from sparse4d.drivers._files.hdf5_links import (
    check_storage,
    member,
    open_file,
    shapes,
    small,
    unwritten_frames,
)
from sparse4d.drivers._files.hyperspy_layout import hyperspy_hints, read_hyperspy_optics
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.own_attributes import EXTRAS, NAMES, adopt, check_version, plain
from sparse4d.drivers._files.units import UNKNOWN, Scale


def open_hdf5(path: Path, options: FileOptions, opened: ExitStack) -> Contents:
    file = opened.enter_context(open_file(path))
    check_version(file.attrs)
    kind = plain(file.attrs.get("sparse4d_format"))
    if kind == COMPACT_FORMAT:
        return open_compact(file)
    if options.dataset is None and arina.is_master(file):
        return arina.open_master(path, file, opened)
    master = path.with_stem(f"{path.stem}_master")
    if member(file, "STEM Metadata") is not None and master.is_file() and not shapes(file):
        return open_hdf5(sibling(path, master.name), options, opened)  # it only describes the scan
    if events.holds_events(file, options):
        contents = events.open_events(file, options)
        adopt(contents, _own(file))
        return contents
    wanted = options.dataset or ("frames" if kind == "frames" else None)
    dataset = file[choose(shapes(file), wanted and "/" + wanted.lstrip("/"))]
    check_storage(dataset)
    if gatan.is_dm5(dataset):
        contents = gatan.open_dm5(path, dataset, options, opened)
        contents.lost = unwritten_frames(dataset, contents.detector_first)
        return contents

    def beside(name: str) -> Any:
        return getattr(member(dataset.parent, name), "attrs", {})

    hints = hyperspy_hints(beside, dataset.ndim) if beside("axis-0") else Hints(_scales(dataset))
    if kind is not None and not options.detector_first:
        options = options.model_copy(update={"detector_last": True})
    contents = array_contents(dataset, options, hints, opened)
    contents.lost = unwritten_frames(dataset, contents.detector_first)
    read_hyperspy_optics(beside, contents)
    adopt(contents, {**_own(file), **_own(dataset.parent), **_own(dataset)})
    if dataset.ndim == 3:
        contents.positions = small(dataset.parent, "positions")
    if kind is not None:
        _own_records(file, contents)
        contents.passes = small(dataset.parent, "pass")
    return contents


def _own(item: Any) -> dict[str, Any]:
    return {name: item.attrs[name] for name in NAMES if name in item.attrs}


def _scales(dataset: h5py.Dataset) -> list[Scale]:
    group, axes = dataset.parent, range(dataset.ndim)
    first = 0 if member(group, "dim0") is not None else 1  # EMD before 1.0 counts from 1
    scales = [_emd_scale(group, f"dim{first + axis}") for axis in axes]
    # py4DSTEM trusts its calibration group, and does not keep the dim vectors up to date.
    root = group.name.split("/")[1]
    calibration = member(dataset.file, f"{root}/metadatabundle/calibration")
    if calibration is not None and dataset.ndim == 4:
        for start, space in ((0, "R"), (2, "Q")):
            size, unit = (
                plain(small(calibration, f"{space}_pixel_{n}")) for n in ("size", "units")
            )
            if isinstance(size, int | float) and unit not in (None, "pixels"):
                scales[start : start + 2] = [(size, str(unit))] * 2
    return scales


def _emd_scale(group: h5py.Group, name: str) -> Scale:
    values = small(group, name)
    if np.ndim(values) != 1 or len(values) < 2 or values.dtype.kind not in "uif":
        return UNKNOWN
    return float(values[1]) - float(values[0]), str(plain(group[name].attrs.get("units", "")))


def _own_records(file: h5py.File, contents: Contents) -> None:
    contents.extras = {name: found for name in EXTRAS if (found := small(file, name)) is not None}
    if "provenance" in file.attrs:
        contents.provenance = json.loads(file.attrs["provenance"])
    if (measured := small(file, "sparse4d/measured")) is None:
        return
    estimated = small(file, "sparse4d/estimated").astype(bool)
    contents.lost = ~estimated.ravel()
    if recovered := int((estimated & ~measured.astype(bool)).sum()):
        contents.recovered_frames = recovered
        contents.warnings.append(
            f"{recovered:,} of this file's {measured.size:,} patterns were recovered, not "
            "measured. Images and quality figures made from it treat them as measured."
        )
