"""DECTRIS ARINA, QUADRO and ELA, over SIMPLON and either version of its stream.

It follows dectris/documentation (stream V2, the compression tag), LiberTEM-live, live4d and
tickit-devices. examples/config/dectris.toml lists what they leave open. V1's appendices are
skipped. No other project's simulator has the band or the binning.
"""

from sparse4d.drivers._beam import HandOver, InternalTrigger
from sparse4d.drivers._checks import require_extra
from sparse4d.drivers._dectris.options import DectrisOptions
from sparse4d.drivers._instrument import Instrument
from sparse4d.drivers._registry import Driver


def _open(options: DectrisOptions) -> Instrument:
    require_extra("dectris", "cbor2", "imagecodecs")
    from sparse4d.drivers._dectris.detector import DectrisDetector

    detector = DectrisDetector(options)
    internal = options.trigger == "ints"
    return Instrument(detector, InternalTrigger(detector.trigger) if internal else HandOver())


DRIVER = Driver(DectrisOptions, _open)
