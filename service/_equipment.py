"""Opens a detector with the scan generator and the microscope that its configuration names."""

from sparse4d._detector import DetectorInfo, MicroscopeReading
from sparse4d._errors import InputError
from sparse4d.drivers import Instrument, open_instrument
from sparse4d.drivers._beam import Scanner
from sparse4d.drivers._instrument import equip
from sparse4d.drivers._microscope import Microscope
from sparse4d.drivers._registry import open_scanner
from sparse4d.service._config import Config


def configured_scanner(config: Config, name: str) -> Scanner:
    if (table := config.scanners.get(name)) is None:
        raise InputError(f"the scanner {name} has no table on this computer; add [scanners.{name}]")
    return open_scanner(name, table.driver, table.options)


def configured_instrument(
    config: Config, name: str, microscope: Microscope | None = None
) -> Instrument:
    """Nothing is connected yet."""
    detector = config.detectors[name]
    instrument = open_instrument(detector.driver, detector.options)
    scanner = configured_scanner(config, detector.scanner) if detector.scanner else None
    if scanner or microscope:
        equip(instrument, scanner, microscope)
    return instrument


def with_reading(info: DetectorInfo, reading: MicroscopeReading | None) -> DetectorInfo:
    """The microscope knows its voltage better than the configuration does."""
    if reading is None:
        return info
    voltage = {"voltage_kv": reading.voltage_kv or info.optics.voltage_kv}
    optics = info.optics.model_copy(update=voltage)
    return info.model_copy(update={"optics": optics, "microscope": reading})
