"""Read the configuration file, with its overrides from the environment."""

import contextlib
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsError

from sparse4d._errors import InputError, one_line
from sparse4d._model import Model
from sparse4d._optics import Optics
from sparse4d.drivers._microscope import MicroscopeOptions
from sparse4d.drivers._registry import DETECTORS, SCANNERS, Registry
from sparse4d.service._config import (
    OWN_SCANNER,
    Config,
    DriverTable,
    Limits,
    merged,
)
from sparse4d.service._config_text import read_toml

_PATH_KEYS = {"data_dir", "keys_dir", "certificate", "key", "dark", "gain", "replay", "positions"}
_NAMED_TABLES = ("detectors", "scanners")


class _Environment(Config, BaseSettings):  # type: ignore[misc]
    """Tells pydantic-settings which variables to look for."""


def load_config(path: Path | None = None, **flags: Any) -> Config:
    """Read the file, then the environment over it, then those `flags` that are not None."""
    fields = _tidied(read_toml(path), path.resolve().parent) if path else {}
    try:
        source = EnvSettingsSource(
            _Environment, env_prefix="SPARSE4D_", env_nested_delimiter="__", env_ignore_empty=True
        )
        fields = merged(fields, _spelled_as(fields, source()))
        given = {name: value for name, value in flags.items() if value is not None}
        config = Config.model_validate(_with_own_scanners(merged(fields, given)))
    except (ValidationError, SettingsError) as error:
        where = f"{path} or " if path else ""
        raise InputError(
            f"{one_line(error)}{_hints(error)} (check {where}the SPARSE4D_ variables)"
        ) from None
    _refuse_switches_as_numbers(merged(fields, given), config)
    _check_driver_options(config)
    return config


def _with_own_scanners(fields: dict[str, Any]) -> dict[str, Any]:
    """Another package's driver may have an option `scanner`. Without such tables, it keeps it."""
    detectors = fields.get("detectors")
    if fields.get("scanners") or not isinstance(detectors, dict):
        return fields
    for table in detectors.values():
        if isinstance(table, dict) and "scanner" in table:
            with contextlib.suppress(InputError):
                if "scanner" in DETECTORS.find(str(table.get("driver"))).options.model_fields:
                    table[OWN_SCANNER] = table.pop("scanner")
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
