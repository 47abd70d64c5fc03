"""Acquisition control and live reconstruction for compressive 4D-STEM."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sparse4d._api import (
        AcquisitionStatus,
        DetectorStatus,
        PlanStatus,
        ReconstructionStatus,
        Stop,
    )
    from sparse4d._errors import InputError
    from sparse4d._optics import Optics
    from sparse4d._plan import Plan
    from sparse4d._readout import Readout
    from sparse4d._report import Calibration, Report
    from sparse4d._scan import Scan
    from sparse4d._settings import BpfaSettings, Settings, VirtualDetector

__version__ = "0.1.0"
__all__ = [
    "AcquisitionStatus",
    "BpfaSettings",
    "Calibration",
    "DetectorStatus",
    "InputError",
    "Optics",
    "Plan",
    "PlanStatus",
    "Readout",
    "ReconstructionStatus",
    "Report",
    "Scan",
    "Settings",
    "Stop",
    "VirtualDetector",
]

_HOMES = ("_errors", "_optics", "_readout", "_scan", "_settings", "_report", "_plan", "_api")


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `sparse4d --help` waits for neither NumPy nor pydantic.
    if name in __all__:
        for home in _HOMES:
            if value := getattr(import_module(f"sparse4d.{home}"), name, None):
                return value
    raise AttributeError(f"module 'sparse4d' has no attribute {name!r}")
