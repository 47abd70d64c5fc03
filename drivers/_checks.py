"""Checks that every vendor's driver makes before the beam moves."""

import importlib.util

from sparse4d._detector import Hardware, frame_ms
from sparse4d._errors import InputError
from sparse4d._extras import install_advice
from sparse4d._model import MAX_SIDE
from sparse4d.drivers._interface import DetectorError, Exposure


def check_period(exposure: Exposure, hardware: Hardware, needed_ms: float) -> None:
    """Refuse a run that would take longer, and so cost more dose, than its estimate said."""
    rows = exposure.grid.rows
    estimated_ms = frame_ms(hardware, rows.count, exposure.dwell_ms, rows.width)
    if needed_ms > 1.02 * estimated_ms:
        raise InputError(
            f"the camera needs {needed_ms:.4g} ms a frame with this readout, but the plan counts "
            f"on {estimated_ms:.4g} ms; raise the dwell to at least {needed_ms:.4g} ms"
        )


def checked_sensor(rows: int, columns: int) -> tuple[int, int]:
    if not (0 < rows <= MAX_SIDE and 0 < columns <= MAX_SIDE):
        raise DetectorError(
            f"the camera reports {rows}x{columns} pixels, but the limit is {MAX_SIDE}x{MAX_SIDE}"
        )
    return rows, columns


def require_extra(extra: str, *modules: str) -> None:
    if absent := [name for name in modules if importlib.util.find_spec(name) is None]:
        raise DetectorError(f"this driver needs {', '.join(absent)}; {install_advice(extra)}")
