"""Fit a sliced specimen and a partly coherent probe to the frames, and predict the others."""

from sparse4d.reconstruction._methods.multislice.recovery import recover
from sparse4d.reconstruction._methods.multislice.result import restore

__all__ = ["recover", "restore"]
