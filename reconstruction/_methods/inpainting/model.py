"""What a BPFA run has learned, in a form that can be saved and viewed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Model:
    """A dictionary with its inferred statistics, in the units of the values it was given."""

    dictionary: NDArray[np.float32]  # (atoms, patch, patch, channels)
    usage: NDArray[np.float32]  # (atoms,): the probability that a patch uses each atom
    weight_sd: NDArray[np.float32]  # (atoms,)
    noise_sd: float


MODEL_FIELDS = tuple(field.name for field in fields(Model))


def stack_models(models: Sequence[Model]) -> dict[str, NDArray[Any]]:
    """Return each field of `models` as one array with a leading axis over the models."""
    return {name: np.array([getattr(model, name) for model in models]) for name in MODEL_FIELDS}


def unstack_models(arrays: Mapping[str, NDArray[Any]]) -> tuple[Model, ...]:
    """Undo `stack_models`."""
    columns = zip(*(arrays[name] for name in MODEL_FIELDS), strict=True)
    return tuple(Model(atoms, usage, sd, float(noise)) for atoms, usage, sd, noise in columns)
