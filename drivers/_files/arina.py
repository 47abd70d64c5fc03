"""A DECTRIS master file and the data files beside it. RosettaSciIO would read them whole."""

import math
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sparse4d._errors import InputError
from sparse4d.drivers._files.contents import Contents
from sparse4d.drivers._files.errors import sibling
from sparse4d.drivers._files.hdf5_links import (
    check_storage,
    member,
    open_file,
    required,
    small,
    unwritten_frames,
)
from sparse4d.drivers._files.own_attributes import plain
from sparse4d.drivers._files.sources import ArrayFrames, JoinedFrames

_DETECTOR = "entry/instrument/detector"


def is_master(file: h5py.File) -> bool:
    group = member(file, "entry/data")
    return isinstance(group, h5py.Group) and "data_000001" in list(group)


def open_master(path: Path, file: h5py.File, opened: ExitStack) -> Contents:
    group, parts, lost = file["entry/data"], [], []
    for name in sorted(name for name in group if re.fullmatch(r"data_\d{6}", name)):
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            other = opened.enter_context(open_file(sibling(path, link.filename)))
            dataset = required(other, link.path)
        else:
            dataset = required(file, f"entry/data/{name}")
        check_storage(dataset)
        parts.append(part := ArrayFrames(dataset))
        gaps = unwritten_frames(dataset)
        lost.append(np.zeros(part.count, bool) if gaps is None else gaps)
    contents = Contents(JoinedFrames(parts), lost=np.concatenate(lost))

    def setting(name: str) -> Any:
        return plain(small(file, f"{_DETECTOR}/{name}"))

    expected = (setting("detectorSpecific/nimages") or 1) * (
        setting("detectorSpecific/ntrigger") or 1
    )
    if contents.source.count < expected:
        raise InputError(
            f"expected {expected:,} frames, found {contents.source.count:,} in its data files; "
            "frames were lost, so their positions are unknown. Open a data file with --positions"
        )
    if energy_ev := setting("detectorSpecific/photon_energy"):
        contents.optics["voltage_kv"] = energy_ev / 1e3
    if seconds := setting("count_time"):
        contents.dwell_ms = 1e3 * seconds
    # With `mask_to_zero`, only the master's mask tells a faulty pixel from a dark one.
    faulty = small(file, f"{_DETECTOR}/detectorSpecific/pixel_mask")
    if np.shape(faulty) == contents.source.frame_shape and faulty.any():
        contents.extras["gain"] = (faulty == 0).astype(np.float32)
    _read_scan(path, contents)
    return contents


def _read_scan(master: Path, contents: Contents) -> None:
    """The scan software writes NAME.h5 beside NAME_master.h5."""
    name = re.sub(r"(?i)_master(?=\.\w+$)", "", master.name)
    scan: dict[str, Any] = {}
    if name != master.name and master.with_name(name).is_file():
        with open_file(sibling(master, name)) as file:
            if (group := member(file, "STEM Metadata")) is not None:
                scan = {key: plain(value) for key, value in group.attrs.items()}
    if step_nm := scan.get("Pixel Size"):
        contents.optics["scan_step_nm"] = step_nm
        if scan.get("IsPixelSizeCalibrated") == 0:
            contents.warnings.append(f"{name} marks its scan step as not calibrated.")
    side = math.isqrt(contents.source.count)
    if "NumPixelsX" in scan and "NumPixelsY" in scan:
        contents.scan_shape = int(scan["NumPixelsY"]), int(scan["NumPixelsX"])
    elif side**2 == contents.source.count:
        contents.scan_shape, contents.scan_guessed_from = (side, side), "the number of frames"
