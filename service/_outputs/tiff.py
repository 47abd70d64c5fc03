"""Images as TIFF, with the pixel size where ImageJ looks for it."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from sparse4d._report import Report
from sparse4d.service._outputs.record import SOFTWARE, record_json


def image_tiff(
    name: str, array: NDArray[Any], report: Report | None, provenance: Mapping[str, Any]
) -> bytes:
    """Values stay as they are, in float32. A leading axis holds the passes of a series."""
    axes = "YXS" if name == "com_field" else "YX"
    if name == "com_field":
        array = np.rint(255 * np.clip(np.nan_to_num(array), 0, 1)).astype(np.uint8)
    else:
        array = array.astype(np.float32)
    step_nm = None if report is None else report.calibration.scan_step_nm
    axes = "T" * (array.ndim - len(axes)) + axes
    return encode_tiff(array, axes, step_nm, record_json(report, provenance))


def encode_tiff(
    array: NDArray[Any],
    axes: str,
    pixel_nm: float | None,
    record: str,
    slice_nm: float | None = None,
) -> bytes:
    metadata: dict[str, Any] = {"axes": axes, "Info": record}
    resolution = None
    if slice_nm:
        metadata["spacing"] = slice_nm
    if pixel_nm:
        metadata["unit"], resolution = "nm", (1 / pixel_nm, 1 / pixel_nm)
    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        array,
        imagej=True,
        photometric="rgb" if "S" in axes else "minisblack",
        resolution=resolution,
        metadata=metadata,
        software=SOFTWARE,
    )
    return buffer.getvalue()
