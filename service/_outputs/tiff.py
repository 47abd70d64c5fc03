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
    metadata = {
        "axes": "T" * (array.ndim - len(axes)) + axes,
        "Info": record_json(report, provenance),
    }
    step_nm = None if report is None else report.calibration.scan_step_nm
    if step_nm:
        metadata["unit"] = "nm"
    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        array,
        imagej=True,
        photometric="rgb" if name == "com_field" else "minisblack",
        resolution=(1 / step_nm, 1 / step_nm) if step_nm else None,
        metadata=metadata,
        software=SOFTWARE,
    )
    return buffer.getvalue()
