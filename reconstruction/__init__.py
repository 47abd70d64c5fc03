"""From sparse frames to images: calibration, recovery and imaging on plain arrays."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sparse4d.reconstruction._library import inpaint, reconstruct
    from sparse4d.reconstruction._pipeline import Reconstruction

__all__ = ["Reconstruction", "inpaint", "reconstruct"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that choosing a device or scoring an image does not wait for numba.
    if name in __all__:
        return getattr(import_module("sparse4d.reconstruction._library"), name)
    raise AttributeError(f"module 'sparse4d.reconstruction' has no attribute {name!r}")
