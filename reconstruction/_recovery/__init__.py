"""Fill in the positions that the probe did not visit."""

from sparse4d.reconstruction._recovery.interpolation import Interpolator
from sparse4d.reconstruction._recovery.methods import inpaint_image, recover, warm_up
from sparse4d.reconstruction._recovery.model import Model, stack_models
from sparse4d.reconstruction._recovery.result import Recovery

__all__ = [
    "Interpolator",
    "Model",
    "Recovery",
    "inpaint_image",
    "recover",
    "stack_models",
    "warm_up",
]
