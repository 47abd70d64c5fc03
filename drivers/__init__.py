"""Where frames come from, and what a driver for another detector is built from."""

from sparse4d._detector import DetectorInfo, Hardware, ScannerInfo
from sparse4d._readout import PixelGrid
from sparse4d.drivers._beam import HandOver
from sparse4d.drivers._instrument import Instrument
from sparse4d.drivers._interface import (
    Batch,
    Detector,
    DetectorError,
    Exposure,
    ScanGenerator,
    SilenceError,
)
from sparse4d.drivers._registry import Driver, ScannerDriver, open_instrument

__all__ = [
    "Batch",
    "Detector",
    "DetectorError",
    "DetectorInfo",
    "Driver",
    "Exposure",
    "HandOver",
    "Hardware",
    "Instrument",
    "PixelGrid",
    "ScanGenerator",
    "ScannerDriver",
    "ScannerInfo",
    "SilenceError",
    "open_instrument",
]
