"""An EMPAD's .xml, and the raw frames that it names.

It is read here since RosettaSciIO takes the detector's pixel from `calibrated_pixelsize`, which
is a fixed share of the field of view, and mixes up the settings for searching and acquiring.
"""

import math
import re
from contextlib import ExitStack
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

import numpy as np

from sparse4d._errors import InputError
from sparse4d.drivers._files.contents import Contents
from sparse4d.drivers._files.errors import sibling
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.sources import BinaryFrames, file_size

_SHAPE, _FOOTER_BYTES = (128, 128), 2 * 128 * 4
_STRIDE = math.prod(_SHAPE) * 4 + _FOOTER_BYTES
_MOST_XML_BYTES = 2**22
_NAME = re.compile(r"_x(\d+)_y(\d+)")
_READINGS = "iom_measurements/"

Element = ElementTree.Element


def open_empad(path: Path, options: FileOptions, opened: ExitStack) -> Contents:
    with path.open("rb") as description:
        root = ElementTree.fromstring(description.read(_MOST_XML_BYTES))
    if root.find("rawfile") is not None:
        raise InputError(
            "it describes an EMPAD G2, whose raw frames need that detector's own calibration "
            "files; convert them to float32 with its software, and open the result with "
            "--frame-shape 128x128 --dtype float32 --scan ROWSxCOLUMNS"
        )
    if (raw := root.find("raw_file")) is None:
        raise InputError("expected an EMPAD description, found XML without raw_file; check it")
    name = raw.attrib["filename"]
    file = opened.enter_context(sibling(path, name).open("rb"))
    held = file_size(file) // _STRIDE
    series = int(_number(root, "scan_parameters/series_count", "series_count", "count"))
    scan = None if series else _scan_shape(root, name, held)
    count = math.prod(scan) if scan else series or held
    source = _frames(file, max(count, held))
    contents = Contents(source, scan, dwell_ms=_number(root, "exposure_time") or None)
    pixel_rad = _number(root, _READINGS + "calibrated_diffraction_angle")
    steps_m = _steps_m(root, scan) if scan else []
    contents.calibrate([(step, "m") for step in steps_m], [(pixel_rad, "rad")] * 2)
    volts = max(_number(root, _READINGS + tag) for tag in ("source.get_voltage", "high_voltage"))
    contents.optics["voltage_kv"] = volts / 1e3 or None
    if scan and (step_nm := contents.optics.get("scan_step_nm")):
        contents.warnings += _doubt_step(root, scan, step_nm)
    return contents


def open_empad_frames(path: Path, options: FileOptions, opened: ExitStack) -> Contents | None:
    """Open a raw file that has the name and the size that an EMPAD gives it."""
    named = _NAME.search(path.name)
    scan = (int(named[2]), int(named[1])) if named else (0, 0)
    if path.stat().st_size != math.prod(scan) * _STRIDE:
        return None
    for beside in sorted(path.parent.glob("*.xml")):
        with beside.open("rb") as description:
            if f'"{path.name}"'.encode() in description.read(_MOST_XML_BYTES):
                return open_empad(beside, options, opened)
    return Contents(_frames(opened.enter_context(path.open("rb")), math.prod(scan)), scan)


def _frames(file: IO[bytes], count: int) -> BinaryFrames:
    return BinaryFrames(file, _SHAPE, np.dtype("<f4"), count, 0, _FOOTER_BYTES)


def _scan_shape(root: Element, name: str, held: int) -> tuple[int, int] | None:
    """Of the shapes that the description gives, take the one that the frames fill."""
    stated = [(int(_number(root, "pix_y")), int(_number(root, "pix_x")))]
    if named := _NAME.search(name):
        stated.append((int(named[2]), int(named[1])))
    stated = [shape for shape in stated if all(shape)]
    stated = stated or [shape for mode in _modes(root) if all(shape := _resolution(mode))]
    return next((shape for shape in stated if math.prod(shape) == held), next(iter(stated), None))


def _modes(root: Element) -> list[Element]:
    """Return the settings for acquiring, then those for searching: either may be recorded."""
    return sorted(root.findall("scan_parameters"), key=lambda mode: mode.get("mode") != "acquire")


def _resolution(mode: Element) -> tuple[int, int]:
    return int(_number(mode, "scan_resolution_y")), int(_number(mode, "scan_resolution_x"))


def _steps_m(root: Element, scan: tuple[int, int]) -> list[float]:
    if field_m := _number(root, _READINGS + "full_scan_field_of_view/x"):
        # From software 1.2 on it is the longer side's, and is stored times `scale_factor`.
        factor = _number(root, _READINGS + "full_scan_field_of_view/scale_factor") or 1
        return [field_m / factor / max(scan)] * 2
    text = root.findtext(_READINGS + "optics.get_full_scan_field_of_view", "")
    sides_m = [float(side) for side in re.findall(r"\d[\d.]*(?:[eE][+-]?\d+)?", text)]
    return [side / count for side, count in zip(sides_m, scan, strict=True)] if sides_m else []


def _doubt_step(root: Element, scan: tuple[int, int], step_nm: float) -> list[str]:
    modes = sorted(_modes(root), key=lambda mode: _resolution(mode) != scan)
    share = _number(modes[0], "scan_size") if modes else 0
    if share in (0, 1):
        return []
    return [
        f"The scan step of {step_nm:.4g} nm is that of the full field of view. The file's "
        f"scan_size is {share:g}, by which some programs make it {share * step_nm:.4g} nm. "
        "Check it on a known spacing, and give --scan-step-nm."
    ]


def _number(parent: Element, *paths: str) -> float:
    """Return the first of these values that is there. The software writes None for unknown."""
    for path in paths:
        try:
            return float(parent.findtext(path, ""))
        except ValueError:
            continue
    return 0
