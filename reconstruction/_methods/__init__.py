"""Fill in the positions that the probe did not visit."""

from sparse4d.reconstruction._methods.inpainting.model import Model, stack_models
from sparse4d.reconstruction._methods.methods import inpaint_image, recover, warm_up
from sparse4d.reconstruction._methods.result import Recovery
from sparse4d.reconstruction._numerics.interpolation import Interpolator

__all__ = [
    "Interpolator",
    "Model",
    "Recovery",
    "inpaint_image",
    "recover",
    "stack_models",
    "warm_up",
]
