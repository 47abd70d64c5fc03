"""What can be configured."""

from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import ConfigDict, Field, model_validator

from sparse4d._detector import DetectorInfo
from sparse4d._errors import InputError
from sparse4d._model import Model, Name
from sparse4d._optics import Optics
from sparse4d.drivers._microscope import MicroscopeOptions

EXTERNAL = "external"
OWN_SCANNER = "the driver's own scanner"

Port = Annotated[int, Field(ge=0, le=65535)]
Seconds = Annotated[float, Field(gt=0, le=86_400)]


class Limits(Model):
    fluence_e_nm2: float | None = Field(None, gt=0)
    """Plans above this fluence are refused."""
    silence_s: Seconds = 10
    """A scan with no frame for this long, plus two dwells, ends as incomplete."""
    gap_wait_s: Seconds = 5
    """How long lost frames may follow a scan's end."""
    armed_s: Seconds = 300
    """How long an armed camera waits for its first frame."""
    min_free_bytes: int = Field(256 * 2**20, ge=0)
    """A plan has to leave this much disk free. At half of it, a running scan is stopped."""
    requests_per_second: float = Field(1000, ge=1)
    """For each caller's address, with bursts of two seconds' worth."""
    event_streams: int = Field(64, ge=1)
    """How many may be open at once."""


class Tls(Model):
    certificate: Path
    """The certificate file, for https."""
    key: Path
    """Its key file."""


class DriverTable(Model):
    """Every other key is one of the driver's own options."""

    model_config = ConfigDict(extra="allow")

    driver: str
    """A built-in driver's name, or one that another package registers."""

    @property
    def options(self) -> dict[str, Any]:
        extra = self.model_extra or {}
        return {"scanner" if key == OWN_SCANNER else key: value for key, value in extra.items()}


class DetectorConfig(DriverTable):
    scanner: Name | None = None
    """The table under `scanners` whose generator moves its beam."""
    remote: bool = False
    """Its driver runs elsewhere, under `sparse4d driver`."""
    dwell_ms: float | None = Field(None, ge=1e-6, le=600_000)
    """The dwell of plans that name none."""
    dark: Path | None = None
    """A file with the dark reference of the whole sensor."""
    gain: Path | None = None
    """A file with its gain reference."""
    optics: Optics = Optics()
    """A table that overrides `[optics]` for this camera."""

    @property
    def driven(self) -> bool:
        return self.driver != EXTERNAL

    def references(self, sensor: tuple[int, int]) -> dict[str, NDArray[np.float32]]:
        """Read the dark and gain references that are configured."""
        paths = {name: path for name in ("dark", "gain") if (path := getattr(self, name))}
        found = {}
        for name, path in paths.items():
            from sparse4d.drivers._files import read_reference

            found[name] = read_reference(path)
            if found[name].shape != sensor:
                raise InputError(
                    f"the {name} reference {path.name} has the shape {found[name].shape}, and "
                    f"the sensor {sensor}; configure one of the full sensor"
                )
        return found


class Config(Model):
    host: str = Field("127.0.0.1", min_length=1)
    """The address to listen on. Any but loopback needs keys."""
    port: Port = 8000
    """The port of the page and the API."""
    stream_port: Port = 0
    """The port for frames; 0 takes a free one."""
    data_dir: Path = Path("sparse4d-data")
    """Where acquisitions are kept: on a local disk, for one service at a time."""
    keys_dir: Path | None = None
    """A folder that `sparse4d keys` has made."""
    tls: Tls | None = None
    allowed_hosts: tuple[str, ...] = ()
    """Further names by which callers may address the service."""
    device: str = "auto"
    """auto, cpu, cuda or cuda:N."""
    scheduler: str | None = None
    """A Dask scheduler's address, or 'local'."""
    limits: Limits = Limits()
    optics: Optics = Optics()
    """A table with the keys under Optics. A replay keeps its file's."""
    detectors: dict[Name, DetectorConfig] = {}
    scanners: dict[Name, DriverTable] = {}
    microscope: MicroscopeOptions | None = None

    @model_validator(mode="before")
    @classmethod
    def _add_built_in_detectors(cls, fields: Any) -> Any:
        if not isinstance(fields, dict) or not isinstance(fields.get("detectors", {}), dict):
            return fields
        built_in = {name: {"driver": name} for name in ("simulated", EXTERNAL)}
        return merged({"detectors": built_in}, fields)

    @model_validator(mode="after")
    def _built_in_names_keep_their_meaning(self) -> Self:
        # `{}` must never start a real beam.
        for name in ("simulated", EXTERNAL):
            if self.detectors[name].driver != name:
                raise ValueError(f"the name {name} is taken; call this detector something else")
        return self

    @model_validator(mode="after")
    def _scanners_can_be_paired(self) -> Self:
        for name, detector in self.detectors.items():
            if detector.scanner is None:
                continue
            if name == "simulated" or not detector.driven:
                raise ValueError(
                    f"detectors.{name} never moves a beam; give `scanner` to a camera's own table"
                )
            # A remote driver's table stands in its own computer's file.
            if detector.scanner not in self.scanners and not detector.remote:
                known = f", or choose one of {', '.join(self.scanners)}" * bool(self.scanners)
                raise ValueError(
                    f"detectors.{name} names a scanner that has no table; add "
                    f"[scanners.{detector.scanner}]{known}"
                )
        return self

    def microscope_of(self, name: str) -> MicroscopeOptions | None:
        """A replay has nothing to do with the microscope."""
        return None if self.detectors[name].driver == "simulated" else self.microscope

    @property
    def local_drivers(self) -> list[str]:
        return [name for name, one in self.detectors.items() if one.driven and not one.remote]

    def detector(self, name: str) -> DetectorConfig:
        if name not in self.detectors:
            raise InputError(
                f"there is no detector {name[:80]!r}; choose one of {', '.join(self.detectors)}"
            )
        return self.detectors[name]

    def configured(self, name: str, info: DetectorInfo) -> DetectorInfo:
        """Lay the configuration over what a driver says. A replay keeps its file's optics."""
        detector = self.detectors[name]
        optics = info.optics if detector.driver == "simulated" else self.optics.over(info.optics)
        dwell_ms = detector.dwell_ms or info.dwell_ms
        return info.model_copy(
            update={"optics": detector.optics.over(optics), "dwell_ms": dwell_ms}
        )


def host_in_url(host: str) -> str:
    return f"[{host}]" if ":" in host else host


def merged(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    both = dict(under)
    for key, value in over.items():
        both_tables = isinstance(value, dict) and isinstance(both.get(key), dict)
        both[key] = merged(both[key], value) if both_tables else value
    return both
