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
    facts = [f"NI {model[:60]}", f"X {left:g} to {right:g} V", f"Y {top:g} to {bottom:g} V"]
    if options.field_fraction != 1:
        facts.append(f"{options.field_fraction:g} of that range")
    if options.rotation_deg:
        facts.append(f"turned by {options.rotation_deg:g}°")
    return ScannerInfo(
        description=", ".join(facts),
        settle_ms=options.settle_us / 1e3 if options.clock == "generator" else 0,
        clock=options.clock,
    )


DRIVER = ScannerDriver(NidaqOptions, _open, _describe)
