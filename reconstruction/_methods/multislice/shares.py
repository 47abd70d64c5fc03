"""How far to follow the model, and how far `joint`: whichever predicts the held-out frames.

Each standard detector gets a share of its own, since a model can be right about the disc and wrong
about the dark field. The blend stays linear, so images, patterns and the cube agree.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._device import Array, to_host
from sparse4d.reconstruction._methods.method import Recovered
from sparse4d.reconstruction._methods.multislice.model import NOISE_DOUBT
from sparse4d.reconstruction._methods.multislice.prediction import Prediction, scores_at

OWN_PATTERNS = 48  # of the model's, which stand for all that the standard detectors do not read
LIKENESS = 0.25  # how far one detector's share is expected to lie from the others'
MOST_LEAD = 0.1  # of the share in the rest, which is judged on the model's own patterns
LEAST_SHARE = 0.1
WORSE_DB = -1.5  # a model that predicts so much worse than `joint` is wrong, and gets no share
RIDGE = 0.01
# A held-out frame lies in a hole, where `joint` is at its worst. Most of the scan lies nearer to a
# frame, where `joint` is right and a wrong model stays wrong, so the model's bias counts too.
AT_FRAMES, MOST_FRAMES = 2, 1024


@dataclass(frozen=True, eq=False)
class Shares:
    rest: float
    """The model's share in what the detectors do not read."""
    detectors: Array
    """(pixels, some)"""
    additions: Array
    """(some, pixels): what a unit that they read of model minus `joint` adds to a pattern."""
    overall: float
    gain_db: float
    """Of the model over `joint`."""

    @classmethod
    def weigh(
        cls, model: Prediction, joint: Recovered, samples: Samples, standard: NDArray[Any]
    ) -> Self:
        xp, count = samples.frames.xp, standard.shape[1]
        variance = samples.variance.ravel() + 0.01 * samples.variance.mean() + 1e-30
        own = to_host(model.basis[:-1][:OWN_PATTERNS]).T / variance[:, None]
        weights = np.hstack([standard, own * samples.valid.reshape(-1, 1)])
        weights /= np.sqrt(variance @ weights**2) + 1e-30
        detectors, measured = xp.asarray(weights, np.float32), samples.frames.measure(weights)
        base = joint.predict_held_out(detectors, measured)
        missed, offered = (
            to_host(values - base).astype(np.float64)
            for values in (
                measured[xp.asarray(samples.held_out)].T,
                (model.basis @ detectors).T @ model.held_out,
            )
        )
        by_joint, by_model = ((e**2).mean(axis=1) + 1e-12 for e in (missed, missed - offered))
        gain_db = float(np.mean(10 * np.log10(by_joint / by_model)[:count]))
        agreed, power = (missed * offered).sum(axis=1), (offered**2).sum(axis=1) + 1e-12
        left = by_joint - agreed**2 / power / len(samples.held_out) + 1e-12
        power += AT_FRAMES * len(samples.held_out) * _bias(model, detectors, measured, samples)

        def pooled(part: slice) -> float:
            return float(np.clip((agreed / left)[part].sum() / (power / left)[part].sum(), 0, 1))

        common, rest, doubt = pooled(slice(count)), pooled(slice(None)), left / LIKENESS**2
        each = np.clip((agreed + doubt * common) / (power + doubt), 0, 1)[:count]
        rest = min(rest, common + MOST_LEAD)
        if each.mean() < LEAST_SHARE or gain_db < WORSE_DB:
            each, rest = 0 * each, 0
        read = weights[:, :count].T * variance
        duals = np.linalg.solve(read @ weights[:, :count] + RIDGE * np.eye(count), read)
        additions = xp.asarray((each - rest)[:, None] * duals, np.float32)
        return cls(rest, detectors[:, :count], additions, float(each.mean()), gain_db)


def _bias(model: Prediction, detectors: Array, measured: Array, samples: Samples) -> NDArray[Any]:
    """Return the mean square by which it misses the frames that it has seen, beyond their noise."""
    some = slice(None, None, -(-len(samples.positions) // MOST_FRAMES))
    scores = scores_at(model.nodes, samples.positions[some] / model.spacing)
    missed = to_host(measured[some] - scores @ (model.basis @ detectors)).astype(np.float64)
    return np.asarray(np.clip((missed**2).mean(axis=0) - NOISE_DOUBT, 0, None))
