"""A National Instruments card as the scan generator, through NI's nidaqmx."""

from sparse4d._detector import ScannerInfo
from sparse4d.drivers._checks import require_extra
from sparse4d.drivers._interface import ScanGenerator
from sparse4d.drivers._nidaq.options import NidaqOptions
from sparse4d.drivers._registry import ScannerDriver


def _open(options: NidaqOptions) -> ScanGenerator:
    require_extra("nidaq", "nidaqmx", *["grpc"] * bool(options.host))
    from sparse4d.drivers._nidaq.generator import NidaqGenerator

    return NidaqGenerator(options)


def _describe(options: NidaqOptions) -> ScannerInfo:
    from sparse4d.drivers._nidaq.card import Card

    with Card(options) as card:
        model = card.survey()
    (left, right), (top, bottom) = options.x_volts, options.y_volts
    return ScannerInfo(
        description=f"NI {model[:60]}, X {left:g} to {right:g} V, Y {top:g} to {bottom:g} V",
        settle_ms=options.settle_us / 1e3 if options.clock == "generator" else 0,
        clock=options.clock,
    )


DRIVER = ScannerDriver(NidaqOptions, _open, _describe)
