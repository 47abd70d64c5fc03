"""What a method's module offers, and what its result does."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d._methods import Method
from sparse4d._report import Fit, Quality
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._device import Array
from sparse4d.reconstruction._numerics.slices import Indices
from sparse4d.reconstruction._numerics.workspace import Workspace

State = Mapping[str, NDArray[Any]]

FORMAT_VERSION = 1


class OwnImage(NamedTuple):
    values: Array
    unit: str


class InFocus(NamedTuple):
    """The frames that a perfect lens would have given. WDD makes a sharper phase from those."""

    share: float
    """How far they are to be believed, from 0 to 1."""
    project: Callable[[Array], Array]
    """From weights (pixels, J) to the detectors' images."""


class Recovered(Protocol):
    """An estimate of every frame on `samples.shape`. Inherit from it to get the defaults.

    `weights` (pixels, J) are linear detectors, and `measured` (frames, J) is what they read in the
    samples' frames. Arrays are on the device. Several threads may call at once.
    """

    is_raw: bool = False
    """It holds the measured frames and nothing else."""
    carried_noise: float = 2.5
    """A held-out frame's error holds its own noise and its neighbours': this many times one's."""
    detectors_at_once: int = 16
    """On a processor, the most for one call of `project`. More would leave the cache."""
    warnings: tuple[str, ...] = ()
    fit: Fit | None = None
    in_focus: InFocus | None = None

    def project(self, weights: Array, measured: Array) -> Array:
        """Return (J, rows, columns): the detectors' images."""

    def predict_held_out(self, weights: Array, measured: Array) -> Array:
        """Return (J, held out): the detectors' values as predicted without those frames."""

    def patterns(self, positions: Indices) -> Array:
        """Return (n, pixels): the estimates at grid positions that have no frame."""

    def own_images(self) -> dict[str, OwnImage]:
        """Return the images (rows, columns) that no detector gives."""
        return {}

    def own_quality(self) -> dict[str, Quality]:
        """Return what it knows of how good its `own_images` are."""
        return {}

    def learned(self) -> dict[str, NDArray[Any]]:
        """Return the host arrays of a dictionary, or of a model of the specimen.

        A model has `slices` (slices, rows, columns) in radians, `slice_nm`, `pixel_nm`, and
        `probe` (modes, n, n): complex waves at the first slice, on pixels of the same size.
        """
        return {}

    def state(self) -> dict[str, NDArray[Any]]:
        """Return the host arrays from which the method's `restore` makes it again."""
        return {}


class MethodModule(Protocol):
    def recover(self, samples: Samples, work: Workspace) -> Recovered: ...

    def restore(self, state: State, samples: Samples) -> Recovered:
        """Only a method that `fits` needs this."""


def recover(
    method: Method, samples: Samples, work: Workspace, state: State | None = None
) -> Recovered:
    """Run `method`, or take its result from the `saved_state` of the same frames."""
    method.require_calibrated(samples.calibration)
    module: MethodModule = import_module(f"{__package__}.{method.name.replace('-', '_')}")
    if not state:
        recovered = module.recover(samples, work)
        work.progress(1.0)
        return recovered
    if "format_version" not in state or int(state["format_version"]) != FORMAT_VERSION:
        raise InputError("the saved recovery has an unknown format; reconstruct it again")
    if not all(np.array_equal(state[key], own) for key, own in _origin(method, samples).items()):
        raise InputError("the saved recovery was made from other frames; reconstruct again")
    return module.restore(state, samples)


def saved_state(method: Method, samples: Samples, recovered: Recovered) -> dict[str, NDArray[Any]]:
    """Return plain arrays for `numpy.savez`, or none where recovering again is as quick."""
    return _origin(method, samples) | recovered.state() if method.fits else {}


def _origin(method: Method, samples: Samples) -> dict[str, NDArray[Any]]:
    return {
        "format_version": np.array(FORMAT_VERSION),
        "method": np.array(method.name),
        "positions": samples.asked,
        "scan_shape": np.array(samples.shape),
        "held_out": samples.held_out,
    }
