"""The flags that say how frames are turned into images."""

import re
from typing import Annotated, Any

from sparse4d._methods import DEFAULT_METHOD, METHODS
from sparse4d.service._cli.options import Command, flag_group, panel

METHOD_NAMES = f"{', '.join(METHODS)}; the default is {DEFAULT_METHOD}."
_images = panel("Images")
_bpfa = panel("Patches and BPFA (best left to the defaults)")
_DETECTOR_FORM = "NAME:INNER-OUTER[px|disc][:sector=FROM,TO][:offset=Y,X]"
_DISTANCE = r"\d+\.?\d*|\.\d+"


def _bpfa_settings(
    patch: Annotated[int | None, _bpfa("A patch's side B, in positions.")] = None,
    atoms: Annotated[int | None, _bpfa("The number K of typical patches.")] = None,
    prior_a: Annotated[
        float | None, _bpfa("per-pixel: raises the use of atoms; 1 if unset.")
    ] = None,
    prior_b: Annotated[float | None, _bpfa("per-pixel: lowers it; 1 if unset.")] = None,
    batch_size: Annotated[int | None, _bpfa("per-pixel: patches in a mini-batch.")] = None,
    epochs: Annotated[int | None, _bpfa("per-pixel: passes over all patches.")] = None,
    bpfa_seed: Annotated[int | None, _bpfa("Seeds the learning.")] = None,
) -> Any:
    from sparse4d import BpfaSettings

    sizes = {"patch": patch, "atoms": atoms, "batch_size": batch_size, "epochs": epochs}
    return BpfaSettings(**_given(**sizes, a=prior_a, b=prior_b, seed=bpfa_seed))


# Passes the command a `bpfa: BpfaSettings`.
with_bpfa = flag_group("bpfa", _bpfa_settings)


def _settings(
    bpfa: Any,
    method: Annotated[str | None, _images(METHOD_NAMES)] = None,
    virtual_detector: Annotated[
        list[str] | None,
        _images(
            "One more image; repeat for several. In mrad, px or disc radii: haadf:60-120, "
            "ring:0.5-1disc, "
            "spot:0-3px:offset=10,-4 or wedge:10-22:sector=0,90.",
            metavar="NAME:INNER-OUTER",
        ),
    ] = None,
    correct: Annotated[
        str | None,
        _images("The faults to look for: lens,drift,lag,current (the default), some, or none."),
    ] = None,
    com_radius_px: Annotated[
        float | None,
        _images("The centre of mass is taken within this radius; the disc's if unset."),
    ] = None,
    descan: Annotated[
        str | None,
        _images("auto, off, or the disc's shift in pixels: ROW,COL per scan row, then per column."),
    ] = None,
    bad_pixels: Annotated[
        str | None, _images("auto, none, or sensor pixels such as '1,14;7,3'.")
    ] = None,
    saturation_counts: Annotated[
        float | None, _images("The value of a saturated sensor pixel.")
    ] = None,
    memory_mib: Annotated[
        int | None, _images("Working memory; larger jobs run in pieces, or say what they need.")
    ] = None,
) -> Any:
    from sparse4d import Settings

    # Only what was typed counts as set, so that a stored acquisition keeps its other settings.
    given = _given(
        method=method and method.strip().lower(),
        virtual_detectors=[_detector(text) for text in virtual_detector or ()] or None,
        bpfa=bpfa if bpfa.model_fields_set else None,
        correct=None if correct is None else _faults(correct),
        com_radius_px=com_radius_px,
        descan=_word_or_pairs(descan, "--descan", {"auto": "auto", "off": "off"}, "0,0,0,0.1"),
        bad_pixels=_word_or_pairs(
            bad_pixels, "--bad-pixels", {"auto": "auto", "none": ()}, "'1,14;7,3'"
        ),
        saturation_counts=saturation_counts,
        memory_mib=memory_mib,
    )
    return Settings(**given)


def with_settings(command: Command) -> Command:
    """Pass the command a `settings: Settings`."""
    return with_bpfa(flag_group("settings", _settings)(command))


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _faults(text: str) -> tuple[str, ...]:
    from sparse4d import InputError
    from sparse4d._settings import FAULTS

    words = set(re.findall(r"[^\s,;\[\]'\"]+", text.lower()))
    if words == {"all"}:
        return FAULTS
    if words != {"none"} and not words <= {*FAULTS}:
        raise InputError(f"--correct takes none, all, or some of {','.join(FAULTS)}, not {text!r}")
    return tuple(fault for fault in FAULTS if fault in words)


def _numbers(text: str) -> list[float]:
    """Return the numbers in `text`, or none if anything else stands between them."""
    try:
        return [float(part) for part in re.findall(r"[^\s,;()\[\]]+", text.replace("−", "-"))]
    except ValueError:
        return []


def _word_or_pairs(text: str | None, flag: str, words: dict[str, Any], example: str) -> Any:
    from sparse4d import InputError

    if text is None or text.strip().lower() in words:
        return text and words[text.strip().lower()]
    numbers = _numbers(text)
    if not numbers or len(numbers) % 2 or (flag == "--descan" and len(numbers) != 4):
        raise InputError(f"{flag} takes {', '.join(words)} or numbers like {example}, not {text!r}")
    return tuple(zip(numbers[::2], numbers[1::2], strict=True))


def _detector(text: str) -> dict[str, Any]:
    from sparse4d import InputError

    refusal = InputError(
        f"--virtual-detector takes {_DETECTOR_FORM}, such as haadf:60-120, not {text!r}"
    )
    name, _, rest = text.partition(":")
    span, *extras = rest.lower().split(":")
    match = re.fullmatch(rf"\s*({_DISTANCE})\s*[-–,]\s*({_DISTANCE})\s*(mrad|px|disc)?\s*", span)
    if not match:
        raise refusal
    fields = {
        "name": name.strip(),
        "inner": match[1],
        "outer": match[2],
        "unit": match[3] or "mrad",
    }
    for extra in extras:
        key, _, value = extra.partition("=")
        field = {"sector": "sector_deg", "offset": "offset"}.get(key.strip())
        if field is None or len(numbers := _numbers(value)) != 2:
            raise refusal
        fields[field] = numbers
    return fields
