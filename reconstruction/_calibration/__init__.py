"""What the frames say about the instrument that took them."""

from sparse4d.reconstruction._calibration.correction import Correction
from sparse4d.reconstruction._calibration.detector import DetectorFindings, calibrate_detector
from sparse4d.reconstruction._calibration.geometry import Ledger
from sparse4d.reconstruction._calibration.rotation import find_orientation
from sparse4d.reconstruction._calibration.survey import frame_slices

__all__ = [
    "Correction",
    "DetectorFindings",
    "Ledger",
    "calibrate_detector",
    "find_orientation",
    "frame_slices",
]
