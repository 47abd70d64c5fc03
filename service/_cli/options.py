"""The flags that several commands share."""

import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

Command = Callable[..., Any]

Out = Annotated[Path, Option("--out", help="The folder for the images and the report.")]
Device = Annotated[str, Option(help="auto, cpu, cuda or cuda:N.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="A Dask scheduler's address, or 'local'.")
]
ConfigFile = Annotated[Path | None, Option("--config", help="A TOML configuration file.")]


def pair(text: str | None, flag: str, example: str = "256x256") -> tuple[int, int] | None:
    """Read two whole numbers, such as ROWSxCOLUMNS."""
    from sparse4d import InputError

    if text is None:
        return None
    if match := re.fullmatch(r"\s*(\d{1,9})\s*[xX×,:]\s*(\d{1,9})\s*", text):
        return int(match[1]), int(match[2])
    raise InputError(f"{flag} takes two whole numbers such as {example}, not {text!r}")


def given(**values: Any) -> dict[str, Any]:
    """Return the flags that were set."""
    return {name: value for name, value in values.items() if value is not None}


def flag_group(name: str, build: Callable[..., Any]) -> Callable[[Command], Command]:
    """Give a command the flags of `build`, and pass it their result as the argument `name`."""
    flags = inspect.signature(build).parameters

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_flags(**values: Any) -> Any:
            value = build(**{flag: values.pop(flag) for flag in flags})
            return command(**values, **{name: value})

        own = [p for p in inspect.signature(command).parameters.values() if p.name != name]
        merged = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *flags.values())]
        with_flags.__signature__ = inspect.Signature(merged)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {p.name: p.annotation for p in merged}
        return with_flags

    return decorate


def panel(title: str) -> Callable[..., Any]:
    """Return a maker of options that `--help` lists under `title`."""
    return lambda help_text, *names, **more: Option(
        *names, help=help_text, rich_help_panel=title, **more
    )


def aberrations(texts: list[str] | None, flag: str = "--aberration") -> Any:
    """Read terms such as 12=3,25, or the word none."""
    from sparse4d import InputError

    if not texts:
        return None
    terms: dict[str, tuple[str, str]] = {}
    for text in texts:
        plain = text.strip().lower().replace("−", "-")
        if plain == "none" and len(texts) == 1:
            break
        match = re.fullmatch(r"c?(\d)(\d)\s*[=:]\s*([^\s,;]+)(?:[\s,;]+([^\s,;]+))?", plain)
        if not match or (match[2] != "0" and not match[4]):
            raise InputError(
                f"{flag} takes NM=SIZE,ANGLE in nm and degrees, such as 12=3,25, not {text!r}"
            )
        if (term := match[1] + match[2]) == "10":
            raise InputError(f"{flag} does not take 10, the defocus, which has a flag of its own")
        if term in terms:
            raise InputError(f"{flag} names {term} twice; give each term once")
        terms[term] = match[3], match[4] or "0"
    return terms


_optic = panel("Optics")


def _optics(
    voltage_kv: Annotated[float | None, _optic("Accelerating voltage.")] = None,
    semiangle_mrad: Annotated[float | None, _optic("Convergence semi-angle.")] = None,
    scan_step_nm: Annotated[float | None, _optic("Distance between grid positions.")] = None,
    detector_pixel_mrad: Annotated[
        float | None, _optic("The angle of one pixel of the full sensor.")
    ] = None,
    probe_current_pa: Annotated[float | None, _optic("The probe current, for the fluence.")] = None,
    centre: Annotated[str | None, _optic("Optical axis on the sensor.", metavar="ROW,COL")] = None,
    disc_radius_px: Annotated[float | None, _optic("The bright-field disc's radius.")] = None,
    rotation_deg: Annotated[
        float | None, _optic("Turns the detector's axes onto the scan's.")
    ] = None,
    flip: Annotated[bool | None, _optic("Mirror the detector's y.", "--flip/--no-flip")] = None,
    defocus_nm: Annotated[float | None, _optic("Positive focuses below the specimen.")] = None,
    aberration: Annotated[
        list[str] | None,
        _optic(
            "In nm and degrees; repeat for several. 12=3,25 is astigmatism, 21 coma, 23 three-fold "
            "astigmatism and 30 spherical aberration; none declares a lens without any.",
            metavar="NM=SIZE,ANGLE",
        ),
    ] = None,
    lag_frames: Annotated[
        float | None, _optic("The scan coils' time constant over a frame's time.")
    ] = None,
    thickness_nm: Annotated[
        float | None, _optic("The specimen's rough thickness, a hint for multislice.")
    ] = None,
) -> Any:
    values = dict(locals())
    from sparse4d import InputError, Optics

    values["aberrations"] = aberrations(values.pop("aberration"))
    if centre is not None:
        values["centre"] = re.split(r"\s*[,;\s]\s*", centre.strip(" ()[]"))
        if len(values["centre"]) != 2:
            raise InputError(f"--centre takes ROW,COL such as 64,63.5, not {centre!r}")
    return Optics(**values)


# Passes the command an `optics: Optics`.
with_optics = flag_group("optics", _optics)
