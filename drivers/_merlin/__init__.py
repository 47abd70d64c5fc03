"""Quantum Detectors Merlin, over its command and data sockets.

It follows LiberTEM-live, areaDetector's ADMerlin, Lima's Merlin plugin, RosettaSciIO and its
recordings, and a user's notes on triggering (DitDotz/PhD_scripts). examples/config/merlin.toml
lists what they leave open. No other project's simulator has the reduced rows.
"""

from sparse4d.drivers._beam import HandOver, InternalTrigger
from sparse4d.drivers._instrument import Instrument
from sparse4d.drivers._merlin.detector import MerlinDetector
from sparse4d.drivers._merlin.options import MerlinOptions
from sparse4d.drivers._registry import Driver


def _open(options: MerlinOptions) -> Instrument:
    detector = MerlinDetector(options)
    internal = options.trigger == "internal"
    return Instrument(detector, InternalTrigger(detector.trigger) if internal else HandOver())


DRIVER = Driver(MerlinOptions, _open)
