"""What DigitalMicrograph's tags say, in any of its containers, and its HDF5 one: DM5."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py

from sparse4d._errors import InputError
from sparse4d.drivers._files.arrays import array_contents
from sparse4d.drivers._files.axis_order import Hints
from sparse4d.drivers._files.contents import Contents
from sparse4d.drivers._files.hdf5_links import member
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.own_attributes import plain
from sparse4d.drivers._files.stored_arrays import FlatArray
from sparse4d.drivers._files.units import UNKNOWN, Scale

_DEEPEST_TAG = 2


def gatan_contents(
    array: Any,
    scales: Sequence[Scale],
    tags: dict[str, Any],
    options: FileOptions,
    opened: ExitStack,
) -> Contents:
    contents = array_contents(array, options, _hints(array, list(scales), tags), opened)
    contents.optics["voltage_kv"] = tags.get("Microscope Info", {}).get("Voltage", 0) / 1e3 or None
    # NCEM's TitanX saves a stack, and the scan's shape in tags of its own.
    scan = tags.get("4D STEM Tags", {})
    if len(array.shape) == 3 and "Scan shape X" in scan and "Scan shape Y" in scan:
        contents.scan_shape = int(scan["Scan shape Y"]), int(scan["Scan shape X"])
        contents.warnings.append(
            "The scan's shape is from the TitanX's tags. Its first two columns may belong at the "
            "other side, where py4DSTEM puts them; here they stay as recorded."
        )
    seconds = tags.get("SI", {}).get("Acquisition", {}).get("Pixel time (s)", 0)
    contents.dwell_ms = 1e3 * seconds or None
    return contents


def _hints(array: Any, scales: list[Scale], tags: dict[str, Any]) -> Hints:
    """DigitalMicrograph stored a scan with the detector's axes first, until it tagged a swap."""
    described = tags.get("Meta Data", {})
    kind = str(described.get("Format", "")).lower()
    if kind == "spectrum image":
        raise InputError("expected diffraction patterns, found a spectrum image; check the file")
    if len(array.shape) != 4:
        return Hints(scales)
    if (swapped := described.get("Data Order Swapped")) is None:
        is_dm5 = isinstance(array, h5py.Dataset)  # which is younger than that custom
        return Hints(scales, detector_first=kind == "diffraction image" and not is_dm5)
    return Hints(scales, str(swapped).lower() in ("0", "false"), tagged=True)


def is_dm5(dataset: h5py.Dataset) -> bool:
    return bool(dataset.name.startswith("/ImageList/") and dataset.name.endswith("/ImageData/Data"))


def open_dm5(
    path: Path, dataset: h5py.Dataset, options: FileOptions, opened: ExitStack
) -> Contents:
    """Tags are attributes here. Axes are numbered from the fastest, as in DM4."""
    image = dataset.parent
    axes = [f"[{axis}]" for axis in reversed(range(dataset.ndim))]
    scales = [_scale(_tags(member(image, f"Calibrations/Dimension/{axis}"))) for axis in axes]
    sides, array = _tags(member(image, "Dimensions")), dataset
    shape = tuple(int(sides.get(axis, own)) for axis, own in zip(axes, dataset.shape, strict=True))
    if shape != dataset.shape:  # some writers label the same bytes with the sides reversed
        if math.prod(shape) != dataset.size or (offset := dataset.id.get_offset()) is None:
            raise InputError(
                f"its tags give the shape {shape}, but its array has {dataset.shape}; "
                "save it as DM4 in DigitalMicrograph"
            )
        array = FlatArray(opened.enter_context(path.open("rb")), offset, shape, dataset.dtype)
    return gatan_contents(array, scales, _tags(member(image.parent, "ImageTags")), options, opened)


def _scale(tags: dict[str, Any]) -> Scale:
    return (float(tags["Scale"]), str(tags.get("Units", ""))) if "Scale" in tags else UNKNOWN


def _tags(group: Any, depth: int = _DEEPEST_TAG) -> dict[str, Any]:
    if not isinstance(group, h5py.Group):
        return {}
    below = {name: _tags(member(group, name), depth - 1) for name in group} if depth else {}
    return below | {name: _value(value) for name, value in group.attrs.items()}


def _value(value: Any) -> Any:
    if not isinstance(value, bytes):
        return plain(value)
    try:
        return value.decode()
    except UnicodeDecodeError:  # the µ of µm, in Windows' own code page
        return value.decode("cp1252", "replace")
