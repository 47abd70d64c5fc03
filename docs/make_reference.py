"""Write reference.md from the flags' help and the models' descriptions: `make reference`."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Literal, get_args, get_origin

import typer

from sparse4d import BpfaSettings, Optics, Plan, Readout, Scan, Settings, Stop
from sparse4d._faults import SimulatedFaults
from sparse4d.drivers._files import FileOptions
from sparse4d.drivers._microscope import MicroscopeOptions
from sparse4d.drivers._registry import DETECTORS, SCANNERS
from sparse4d.service._cli.main import application
from sparse4d.service._config import Config, DetectorConfig, Limits, Tls

PAGE = Path(__file__).with_name("reference.md")
HEAD = """\
<!-- Written by `make reference`. Change the help texts and descriptions in the code. -->
# Flags and settings

In a request, a configuration file or Python, a flag such as `--dwell-ms` is the key `dwell_ms`.
Where the key has another name, it follows the flag in brackets.
"""
# For a group of flags: where its keys go, and the models that hold them.
HOMES = {
    "Plan": ("`plan`", {"": Plan, "scan.": Scan, "readout.": Readout}),
    "Where": ("`plan`", {"scan.": Scan}),
    "Faults for the simulated detector to put on": ("`plan.faults`", {"": SimulatedFaults}),
    "Stop when good enough": ("`stop`", {"": Stop}),
    "Optics": ("`optics`", {"": Optics}),
    "Images": ("`reconstruction` (`Settings` in Python)", {"": Settings}),
    "Patches and BPFA (best left to the defaults)": ("`reconstruction.bpfa`", {"": BpfaSettings}),
}
RENAMED = {
    "scan": "shape",
    "probe_ratio": "ratio",
    "detector_factor": "factor",
    "aberration": "aberrations",
    "virtual_detector": "virtual_detectors",
}
CAMERAS = {"dectris": "DECTRIS", "merlin": "Merlin", "direct-electron": "Direct Electron"}


def quoted(names):
    return ", ".join(f"`{name}`" for name in names)


def table(titles, rows):
    lines = [titles, ["---"] * len(titles), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def key_of(flag, models):
    name = re.sub(r"^(fault|stop|bpfa|prior)_", "", flag.name)
    name = RENAMED.get(name, name)
    keys = [prefix + name for prefix, model in models.items() if name in model.model_fields]
    return keys[-1] if keys else flag.name


def flag_row(flag, models):
    if not flag.opts[0].startswith("-"):
        return f"`{flag.name.upper()}`", flag.help
    written = " ".join(filter(None, ("/".join(flag.opts + flag.secondary_opts), flag.metavar)))
    key = key_of(flag, models)
    return (
        f"`{written}`" + f" (`{key}`)" * (key != flag.name),
        flag.help + (f" Default: {flag.default}." if flag.default else ""),
    )


def flags():
    """A group of flags that several commands share is listed once, and so is a shared flag."""
    commands = typer.main.get_command(application()).commands
    users = defaultdict(list)
    for name, command in commands.items():
        for flag in command.params:
            group = flag.rich_help_panel or ""
            users[group, flag_row(flag, HOMES.get(group, ("", {}))[1])].append(name)
    groups = defaultdict(dict)
    for (group, row), names in users.items():
        groups[group][row] = names
    yield "## Commands\n"
    yield table(("Command", "Job"), [(f"`{name}`", one.help) for name, one in commands.items()])
    own = [(flag, quoted(names), text) for (flag, text), names in groups.pop("").items()]
    yield table(("Flag", "Commands", "Meaning"), own)
    for group in sorted(groups, key=lambda group: [*HOMES, group].index(group)):
        rows = groups[group]
        everyone = dict.fromkeys(name for names in rows.values() for name in names)
        home = f" The keys go in {HOMES[group][0]}." if group in HOMES else ""
        yield f"### {group}\n\nFor {quoted(everyone)}.{home}\n"
        yield table(
            ("Flag", "Meaning"),
            [
                (flag, text + f" Only {quoted(names)}." * (len(names) < len(everyone)))
                for (flag, text), names in rows.items()
            ],
        )


def choices(annotation):
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return [choice for part in get_args(annotation) for choice in choices(part)]


def keys(model, prefix="", without=()):
    for name, field in model.model_fields.items():
        if name in without:
            continue
        if field.is_required():
            default = "required"
        elif isinstance(field.default, bool):
            default = str(field.default).lower()
        else:
            default = str(field.default) * isinstance(field.default, int | float | str | Path)
        text = " ".join((field.description or "").split())
        if words := choices(field.annotation):
            text = f"{quoted(words)}. {text}".strip()
        yield f"`{prefix}{name}`", default, text


def configuration():
    tables = ("tls", "limits", "detectors", "scanners", "microscope")
    sections = {
        "The service": [
            *keys(Config, without=tables),
            *((key, "", text) for key, _, text in keys(Tls, "tls.")),
            *keys(Limits, "limits."),
        ],
        "Every camera: `[detectors.NAME]`": keys(DetectorConfig),
        **{
            f'{title}: `driver = "{name}"`': keys(DETECTORS.find(name).options)
            for name, title in CAMERAS.items()
        },
        'The simulator: `driver = "simulated"`': keys(
            DETECTORS.find("simulated").options, without=FileOptions.model_fields
        ),
        'National Instruments: `[scanners.NAME]`, `driver = "nidaq"`': keys(
            SCANNERS.find("nidaq").options
        ),
        "The microscope: `[microscope]`": keys(MicroscopeOptions),
    }
    yield "## The configuration file\n"
    for title, rows in sections.items():
        yield f"### {title}\n"
        yield table(("Key", "Default", "Meaning"), rows)


def reference():
    return "\n".join([HEAD, *flags(), *configuration()])


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
