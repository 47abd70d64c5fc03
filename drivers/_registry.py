"""Finds a driver by name, among the built-in ones and those that other packages register."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Generic, TypeVar

from pydantic import BaseModel, ValidationError

from sparse4d._detector import ScannerInfo
from sparse4d._errors import InputError, one_line
from sparse4d.drivers._beam import Scanner
from sparse4d.drivers._instrument import Instrument
from sparse4d.drivers._interface import ScanError, ScanGenerator

BUILT_IN = {
    "simulated": "sparse4d.drivers._simulated:DRIVER",
    "dectris": "sparse4d.drivers._dectris:DRIVER",
    "merlin": "sparse4d.drivers._merlin:DRIVER",
    "direct-electron": "sparse4d.drivers._direct_electron:DRIVER",
}

OptionsT = TypeVar("OptionsT", bound=BaseModel)


@dataclass(frozen=True)
class Driver(Generic[OptionsT]):
    """What an entry point in the group `sparse4d.detectors` names."""

    options: type[OptionsT]
    """Validates the detector's table in the configuration file."""
    open: Callable[[OptionsT], Instrument]
    """Builds the instrument without connecting to it. Import vendor libraries here or later."""


@dataclass(frozen=True)
class ScannerDriver(Generic[OptionsT]):
    """What an entry point in the group `sparse4d.scan_generators` names."""

    options: type[OptionsT]
    """Validates the generator's table in the configuration file."""
    open: Callable[[OptionsT], ScanGenerator]
    """Builds the generator without connecting to it. Import vendor libraries here or later."""
    describe: Callable[[OptionsT], ScannerInfo] | None = None
    """Asks the generator what it is. It moves nothing, even while another process scans with it."""


@dataclass(frozen=True)
class Registry:
    group: str
    built_in: Mapping[str, str]
    kind: type

    def read(self, name: str, options: Mapping[str, Any]) -> tuple[Any, BaseModel]:
        """Return the driver, and `options` as it reads them. Raise InputError if it cannot."""
        driver = self.find(name)
        try:
            return driver, driver.options.model_validate(dict(options))
        except ValidationError as error:
            known = ", ".join(driver.options.model_fields)
            raise InputError(f"{one_line(error)} (the {name} driver takes {known})") from None

    def find(self, name: str) -> Any:
        if name in self.built_in:
            point = EntryPoint(name, self.built_in[name], self.group)
        else:
            registered = entry_points(group=self.group)
            if name not in registered.names:
                known = ", ".join(sorted({*self.built_in, *registered.names}))
                raise InputError(
                    f"there is no driver {name!r}; choose one of {known}, or install it"
                )
            point = registered[name]
        try:
            driver = point.load()
        except Exception as error:  # another package's import may raise anything
            raise InputError(
                f"the driver {name!r} does not load ({one_line(error)}); reinstall its package"
            ) from error
        if not isinstance(driver, self.kind):
            raise InputError(
                f"the entry point {point.value} must name a sparse4d.drivers.{self.kind.__name__}"
            )
        return driver


DETECTORS = Registry("sparse4d.detectors", BUILT_IN, Driver)
SCANNERS = Registry(
    "sparse4d.scan_generators", {"nidaq": "sparse4d.drivers._nidaq:DRIVER"}, ScannerDriver
)


def open_instrument(driver: str, options: Mapping[str, Any]) -> Instrument:
    """Return the instrument that `driver` makes of `options`. Nothing is connected yet."""
    found, read = DETECTORS.read(driver, options)
    instrument: Instrument = found.open(read)
    return instrument


def open_scanner(name: str, driver: str, options: Mapping[str, Any]) -> Scanner:
    """Return the generator of the table `name`. Nothing is connected yet."""
    found, read = SCANNERS.read(driver, options)

    def describe() -> ScannerInfo:
        try:
            info: ScannerInfo = found.describe(read) if found.describe else ScannerInfo()
        except Exception as error:  # a vendor's library may raise anything
            raise ScanError(f"the scan generator {name}: {one_line(error)}") from error
        return info.model_copy(update={"name": name})

    return Scanner(found.open(read), describe)
