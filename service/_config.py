"""The configuration file, with its overrides from the environment."""

import contextlib
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsError

from sparse4d._detector import DetectorInfo
from sparse4d._errors import InputError, one_line
from sparse4d._model import Model, Name
from sparse4d._optics import Optics
from sparse4d.drivers._microscope import MicroscopeOptions
from sparse4d.drivers._registry import DETECTORS, SCANNERS, Registry
from sparse4d.service._config_text import read_toml

EXTERNAL = "external"
_PATH_KEYS = {"data_dir", "keys_dir", "certificate", "key", "dark", "gain", "replay", "positions"}
_NAMED_TABLES = ("detectors", "scanners")
_OWN_SCANNER = "the driver's own scanner"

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
        return {"scanner" if key == _OWN_SCANNER else key: value for key, value in extra.items()}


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
        return _merged({"detectors": built_in}, fields)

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


class _Environment(Config, BaseSettings):  # type: ignore[misc]
    """Tells pydantic-settings which variables to look for."""


def load_config(path: Path | None = None, **flags: Any) -> Config:
    """Read the file, then the environment over it, then those `flags` that are not None."""
    fields = _tidied(read_toml(path), path.resolve().parent) if path else {}
    try:
        source = EnvSettingsSource(
            _Environment, env_prefix="SPARSE4D_", env_nested_delimiter="__", env_ignore_empty=True
        )
        fields = _merged(fields, _spelled_as(fields, source()))
        given = {name: value for name, value in flags.items() if value is not None}
        config = Config.model_validate(_with_own_scanners(_merged(fields, given)))
    except (ValidationError, SettingsError) as error:
        where = f"{path} or " if path else ""
        raise InputError(
            f"{one_line(error)}{_hints(error)} (check {where}the SPARSE4D_ variables)"
        ) from None
    _refuse_switches_as_numbers(_merged(fields, given), config)
    _check_driver_options(config)
    return config


def host_in_url(host: str) -> str:
    return f"[{host}]" if ":" in host else host


def _with_own_scanners(fields: dict[str, Any]) -> dict[str, Any]:
    """Another package's driver may have an option `scanner`. Without such tables, it keeps it."""
    detectors = fields.get("detectors")
    if fields.get("scanners") or not isinstance(detectors, dict):
        return fields
    for table in detectors.values():
        if isinstance(table, dict) and "scanner" in table:
            with contextlib.suppress(InputError):
                if "scanner" in DETECTORS.find(str(table.get("driver"))).options.model_fields:
                    table[_OWN_SCANNER] = table.pop("scanner")
    return fields


def _check_driver_options(config: Config) -> None:
    """A remote driver's packages need not be installed here."""
    tables: dict[str, tuple[Registry, DriverTable]] = {}
    for name, detector in config.detectors.items():
        if not detector.driven and detector.options:
            key = next(iter(detector.options))
            raise InputError(f"detectors.{name}: unknown key {key}; remove it")
        if detector.driven and not detector.remote:
            tables[f"detectors.{name}"] = DETECTORS, detector
    for name, scanner in config.scanners.items():
        if {one.remote for one in config.detectors.values() if one.scanner == name} != {True}:
            tables[f"scanners.{name}"] = SCANNERS, scanner
    for title, (registry, table) in tables.items():
        try:
            _, read = registry.read(table.driver, table.options)
            _refuse_switches_as_numbers(table.options, read)
        except InputError as error:
            raise InputError(f"{title}: {error}") from None


def _refuse_switches_as_numbers(written: Any, read: Any, key: str = "") -> None:
    """pydantic would take true for 1."""
    if isinstance(written, bool) and isinstance(read, int | float) and not isinstance(read, bool):
        raise InputError(f"{key} takes a number, not {str(written).lower()}; give its value")
    if isinstance(written, list) and isinstance(read, list | tuple):
        for pair in zip(written, read, strict=False):
            _refuse_switches_as_numbers(*pair, key)
    # A vendor's own settings may well take true for 1.
    if isinstance(written, dict) and isinstance(read, dict | BaseModel) and key != "settings":
        for name, value in dict(read).items():
            _refuse_switches_as_numbers(written.get(name), value, f"{key}.{name}".lstrip("."))


def _hints(error: ValidationError | SettingsError) -> str:
    """Say where an unknown key belongs or what it resembles, and how to write a number."""
    tables: dict[str, type[Model]] = {
        "above the first table": Config,
        "under [optics]": Optics,
        "under [limits]": Limits,
    }
    homes = {key: home for home, model in tables.items() for key in model.model_fields}
    homes |= {kind: f"as a table, [{kind}.NAME]" for kind in _NAMED_TABLES}
    homes["microscope"] = "as a table, [microscope]"
    of_microscope = homes | dict.fromkeys(MicroscopeOptions.model_fields, "under [microscope]")
    hints = []
    for fault in error.errors()[:5] if isinstance(error, ValidationError) else ():
        if fault["type"] == "extra_forbidden":
            key = str(fault["loc"][-1])[:100]
            known = of_microscope if fault["loc"][0] == "microscope" else homes
            like = get_close_matches(key, known, 1) or [n for n in known if n.startswith(key)]
            hints += [f"write {name} {known[name]}" for name in like[:1]]
        elif fault["type"] == "model_type" and (kind := fault["loc"][0]) in _NAMED_TABLES:
            hints.append(f"give each table a name, as in [{kind}.NAME]")
        elif fault["type"] in ("float_parsing", "int_parsing"):
            hints.append(f"write {fault['input'][:40]!r} as a plain number, such as 25.5")
    return "".join(f"; {hint}" for hint in dict.fromkeys(hints))


def _tidied(table: dict[str, Any], folder: Path, *, names: bool = False) -> dict[str, Any]:
    """Lower the keys' case, and make paths relative to the file."""
    tidy: dict[str, Any] = {}
    for written, value in table.items():
        key = written if names else written.lower()
        if key in tidy:
            raise InputError(f"{key} is given twice in the configuration; keep one")
        if key == "settings" and not names:
            pass  # a vendor's own names and values
        elif isinstance(value, dict):
            value = _tidied(value, folder, names=key in _NAMED_TABLES and not names)
        elif key in _PATH_KEYS and isinstance(value, str):
            # Explorer puts quotes around a path that it copies, or a direction mark before it.
            value = str(folder / Path(value.strip('"\u202a\u202c')).expanduser())
        tidy[key] = value
    return tidy


def _spelled_as(fields: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Variables have neither case nor hyphens, but a table's name may."""
    spelled = dict(overrides)
    for kind in _NAMED_TABLES:
        named, changed = fields.get(kind), overrides.get(kind)
        if isinstance(named, dict) and isinstance(changed, dict):
            spelling = {name.lower().replace("-", "_"): name for name in named}
            spelled[kind] = {spelling.get(k, k): v for k, v in changed.items()}
    return spelled


def _merged(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    merged = dict(under)
    for key, value in over.items():
        both_tables = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = _merged(merged[key], value) if both_tables else value
    return merged
