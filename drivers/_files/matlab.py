"""MATLAB files. Axes are those that MATLAB shows, whichever generation stored them."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from sparse4d.drivers._files.arrays import array_contents
from sparse4d.drivers._files.axis_order import Hints
from sparse4d.drivers._files.contents import Contents, choose
from sparse4d.drivers._files.matlab_5 import SMALL_BYTES, read_variables
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.own_attributes import adopt
from sparse4d.drivers._files.stored_arrays import ReversedAxes

# The ptychography codes keep dp(detector row, detector column, scan row, scan column).
_HINTS = Hints(detector_first=True, slowest_last=True)


def open_matlab_5(path: Path, options: FileOptions, opened: ExitStack) -> Contents:
    stored, values = read_variables(opened.enter_context(path.open("rb")), opened)
    name = choose({name: variable.shape for name, variable in stored.items()}, options.dataset)
    return _contents(stored[name].array(), name, values, options, opened)


def open_matlab_7_3(path: Path, options: FileOptions, opened: ExitStack) -> Contents:
    from sparse4d.drivers._files import hdf5_links as links

    file = opened.enter_context(links.open_file(path))
    # A struct is a group, and a cell's contents lie under #refs#.
    found = {
        name[1:].replace("/", "."): file[name]
        for name in links.shapes(file)
        if not name.startswith("/#")
    }
    wanted = options.dataset and options.dataset.strip("/").replace("/", ".")
    name = choose({name: dataset.shape[::-1] for name, dataset in found.items()}, wanted)
    links.check_storage(found[name])
    values = {
        key: np.transpose(links.small(file, dataset.name))
        for key, dataset in found.items()
        if dataset.ndim == 2 and dataset.nbytes <= SMALL_BYTES
    }
    contents = _contents(found[name], name, values, options, opened)
    lost = links.unwritten_frames(found[name], not contents.detector_first)
    if lost is not None:
        contents.lost = lost.reshape((contents.scan_shape or (-1,))[::-1]).T.ravel()
    return contents


def _contents(
    stored: Any, name: str, values: Mapping[str, Any], options: FileOptions, opened: ExitStack
) -> Contents:
    contents = array_contents(ReversedAxes(stored), options, _HINTS, opened)
    struct = name[: name.rfind(".") + 1]
    beside = dict(values) | {key.removeprefix(struct): value for key, value in values.items()}
    _read_fold_slice_optics(beside, contents)
    adopt(contents, beside)
    if len(stored.shape) == 3:
        contents.positions = beside.get("positions")
    return contents


def _read_fold_slice_optics(values: Mapping[str, Any], contents: Contents) -> None:
    """These variables carry no unit, so the user is told how they are read."""

    def number(name: str) -> float:
        value = np.asarray(values.get(name, 0))
        return float(value.item()) if value.size == 1 and value.dtype.kind in "uif" else 0

    if "voltage_kv" in values or not 0 < (voltage := number("voltage")) < math.inf:
        return
    contents.optics["voltage_kv"] = kv = voltage / 1e3 if voltage >= 1e4 else voltage
    taken = f"voltage is read as {kv:g} kV"
    name = next((name for name in ("alpha0", "alpha") if 1 <= number(name) <= 100), None)
    if name and "semiangle_mrad" not in values:
        contents.optics["semiangle_mrad"] = number(name)
        taken += f", and {name} as a semi-angle of {number(name):g} mrad"
    contents.warnings.append(f"The variable {taken}. Flags override the file.")
