"""Choose the device, and trust no GPU that has not matched the CPU."""

import re
from functools import cache

from sparse4d._errors import InputError, one_line
from sparse4d.reconstruction._device.fallback import LOST, is_out_of_memory
from sparse4d.reconstruction._device.gpus import find_gpus
from sparse4d.reconstruction._pipeline import self_check


def select_device(request: str) -> tuple[str, list[str]]:
    """Turn `auto`, `cpu` or `cuda[:N]` into `cpu` or `cuda:N`, with warnings for the user.

    `auto` takes the first GPU that passes the self-check. A GPU that was asked for must pass.
    """
    match = re.fullmatch(r"auto|cpu|cuda(?::([0-9]{1,3}))?", request.strip().lower())
    if not match:
        raise InputError(f"{request!r} is not a device; choose auto, cpu, cuda or cuda:N")
    if match[0] == "cpu":
        return "cpu", []
    count, absence = find_gpus()
    numbers = [int(match[1])] if match[1] else range(count)
    if match[0] != "auto" and not count:
        raise InputError(f"the device {match[0]} needs a GPU, but {absence}, or use --device cpu")
    if any(number >= count for number in numbers):
        raise InputError(f"there is no GPU {match[0]}; choose from cuda:0 to cuda:{count - 1}")
    warnings: list[str] = []
    for device in (f"cuda:{number}" for number in numbers):
        if (fault := _fault(device)) is None:
            return device, warnings
        warnings.append(f"The GPU {device} is not used: {fault}.")
    if match[0] != "auto":
        raise InputError(f"{' '.join(warnings)} Check its driver and CuPy, or use --device cpu")
    return "cpu", warnings


def describe_gpus() -> list[tuple[bool, str]]:
    """Return, for each GPU, whether it passes the self-check and a line that says so."""
    count, absence = find_gpus()
    if not count:
        return [(True, f"the CPU does the work. For a GPU: {absence}")]
    faults = {f"cuda:{number}": _fault(f"cuda:{number}") for number in range(count)}
    return [
        (not fault, f"{device} is not used: {fault}" if fault else f"{device} agrees with the CPU")
        for device, fault in faults.items()
    ]


def _fault(device: str) -> str | None:
    return f"it {LOST[device]}" if device in LOST else _checked(device)


@cache
def _checked(device: str) -> str | None:
    try:
        return self_check.disagreement(device)
    except Exception as error:  # a broken CUDA installation fails in many ways
        if is_out_of_memory(error):
            return "it has too little free memory for even a small scan"
        return f"its self-check failed with {type(error).__name__}: {one_line(error)[:300]}"
