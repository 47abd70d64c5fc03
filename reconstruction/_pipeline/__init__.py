"""Calibrate, recover, image and judge: the one path that every surface runs."""

from sparse4d.reconstruction._pipeline.final import Reconstruction, analyse, as_one_cube
from sparse4d.reconstruction._pipeline.live import Live
from sparse4d.reconstruction._pipeline.revision import Revision, warned
from sparse4d.reconstruction._pipeline.warm import warm_up

__all__ = ["Live", "Reconstruction", "Revision", "analyse", "as_one_cube", "warm_up", "warned"]
