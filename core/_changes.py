"""The one rule by which optics and settings are laid over earlier ones."""

from collections.abc import Mapping
from typing import Any, TypeVar

from sparse4d._model import Model

AnyModel = TypeVar("AnyModel", bound=Model)


def changed(model: AnyModel, changes: Mapping[str, Any]) -> AnyModel:
    """What is given replaces the earlier value, None removes it, and what is left out stays.

    A group such as `bpfa` changes field by field. `flip` belongs to the rotation: it goes when
    `rotation_deg` is changed, and a rotation without one is not flipped.
    """
    values = dict(model) | ({"flip": None} if "rotation_deg" in changes else {})
    for name, value in changes.items():
        group = values.get(name)
        if isinstance(group, Model) and isinstance(value, Mapping):
            value = changed(group, value)
        values[name] = value
    if values.get("rotation_deg") is not None and values["flip"] is None:
        values["flip"] = False
    return model.model_validate({name: v for name, v in values.items() if v is not None})
