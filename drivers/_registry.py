"""Finds a driver by name, among the built-in ones and those that other packages register."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Generic, TypeVar

from pydantic import BaseModel, ValidationError

from sparse4d._errors import InputError, one_line
from sparse4d.drivers._instrument import Instrument

GROUP = "sparse4d.detectors"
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


def check_options(driver: str, options: Mapping[str, Any]) -> BaseModel:
    """Return `options` as `driver` reads them. Raise InputError if it is unknown or refuses."""
    read: BaseModel = _validate(driver, _find(driver), options)
    return read


def open_instrument(driver: str, options: Mapping[str, Any]) -> Instrument:
    """Return the instrument that `driver` makes of `options`. Nothing is connected yet."""
    found = _find(driver)
    return found.open(_validate(driver, found, options))


def _validate(name: str, driver: Driver[OptionsT], options: Mapping[str, Any]) -> OptionsT:
    try:
        return driver.options.model_validate(dict(options))
    except ValidationError as error:
        known = ", ".join(driver.options.model_fields)
        raise InputError(f"{one_line(error)} (the {name} driver takes {known})") from None


def _find(name: str) -> Driver[Any]:
    if name in BUILT_IN:
        point = EntryPoint(name, BUILT_IN[name], GROUP)
    else:
        registered = entry_points(group=GROUP)
        if name not in registered.names:
            known = ", ".join(sorted({*BUILT_IN, *registered.names}))
            raise InputError(f"there is no driver {name!r}; choose one of {known}, or install it")
        point = registered[name]
    try:
        driver = point.load()
    except Exception as error:  # another package's import may raise anything
        raise InputError(
            f"the driver {name!r} does not load ({one_line(error)}); reinstall its package"
        ) from error
    if not isinstance(driver, Driver):
        raise InputError(f"the entry point {point.value} must name a sparse4d.drivers.Driver")
    return driver
