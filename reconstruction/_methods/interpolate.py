"""The method `interpolate`: local kriging of the frames, through the samples."""

from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._methods.linear import LinearRecovered
from sparse4d.reconstruction._methods.method import Recovered
from sparse4d.reconstruction._methods.none import Unrecovered
from sparse4d.reconstruction._numerics.interpolation import Kernel, local_gap
from sparse4d.reconstruction._numerics.workspace import Workspace

CARRIED_NOISE = 5.0  # passing through the samples amplifies their noise between them


def recover(samples: Samples, work: Workspace) -> Recovered:
    if samples.coverage.is_full and not samples.moved:
        return Unrecovered(samples)
    (count, pixels), zeros = samples.frames.shape, work.xp.zeros
    return LinearRecovered(
        samples,
        kernel=Kernel.through_samples(local_gap(samples.nearest, samples.shape)),
        basis=zeros((0, pixels), "f4"),
        coefficients=zeros((0, *samples.shape), "f4"),
        scores=zeros((count, 0), "f4"),
        held_out_coefficients=zeros((0, len(samples.held_out)), "f4"),
        carried_noise=CARRIED_NOISE,
    )
