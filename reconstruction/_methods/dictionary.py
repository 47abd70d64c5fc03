"""What a method has learned, in a form that can be saved and viewed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError

MOST_VALUES = 1 << 25


@dataclass(frozen=True)
class Dictionary:
    """Atoms with their statistics, in the units of the values it was given."""

    dictionary: NDArray[np.float32]  # (atoms, patch, patch, channels)
    usage: NDArray[np.float32]  # (atoms,): the probability that a patch uses each atom
    weight_sd: NDArray[np.float32]  # (atoms,)
    noise_sd: float


FIELDS = tuple(field.name for field in fields(Dictionary))


def check_size(atoms: int, patch: int, channels: int) -> None:
    if patch**2 * channels * atoms > MOST_VALUES:
        raise InputError(
            f"{atoms} atoms of {patch}x{patch} in {channels} channels are more than the "
            f"limit of {MOST_VALUES:,} values; lower patch or atoms"
        )


def stack_dictionaries(dictionaries: Sequence[Dictionary]) -> dict[str, NDArray[Any]]:
    """Return each field of `dictionaries` as one array, with a leading axis over them."""
    return {name: np.array([getattr(one, name) for one in dictionaries]) for name in FIELDS}


def unstack_dictionaries(arrays: Mapping[str, NDArray[Any]]) -> tuple[Dictionary, ...]:
    """Undo `stack_dictionaries`."""
    columns = zip(*(arrays[name] for name in FIELDS), strict=True)
    return tuple(Dictionary(atoms, usage, sd, float(noise)) for atoms, usage, sd, noise in columns)
