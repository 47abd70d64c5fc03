"""Predict frames from their neighbours, and tell how the misses change as positions move.

Everything here is a small host array: a few features of a thousand or so frames.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from sparse4d.reconstruction._microscope.features import Floats
from sparse4d.reconstruction._numerics.slices import Indices, spans

NEIGHBOURS = 14
# (length in gaps, noise over the features' variance), from clean and smooth to noisy and rough
KERNELS = ((3.2, 0.002), (2.0, 0.004), (2.0, 0.04), (1.3, 0.04), (3.2, 0.4), (1.3, 0.6))
_TUNING_TARGETS = 128
_TARGETS_AT_ONCE = 1024


@dataclass(frozen=True)
class Misses:
    errors: Floats
    """(targets, features): measured less predicted."""
    noise_shares: Floats
    """(targets,): the part of the errors' variance that is the target's own noise."""
    groups: Indices
    """(targets, 1 + neighbours)"""
    pulls: Floats
    """(targets, features, 2 * (1 + neighbours)): the errors' slope in each one's (y, x)."""

    @property
    def detail_px(self) -> float:
        """How far the probe moves before the features have changed: their correlation length."""
        explained = max(1 - float(np.mean(self.errors**2)), 0.1)
        steepness = float(np.mean(self.pulls[:, :, :2] ** 2))
        return max(float(np.sqrt(explained / (steepness + 1e-12))), 0.5)

    def slopes(self, moves: Floats) -> Floats:
        """Return (targets, features, ways) for ways (frames, 2, ways) of moving the frames."""
        return self.pulls @ moves[self.groups].reshape(len(self.groups), -1, moves.shape[2])


@dataclass(frozen=True)
class Predictor:
    """Kriging with a Matérn 5/2 covariance, of features whose mean is zero."""

    features: Floats
    witnesses: int | None = None
    """Only this many of the first frames serve as neighbours, and no target is among them."""
    length: float = 1
    noise: float = 1

    def tuned(
        self,
        positions: Floats,
        targets: Indices,
        kernels: Iterable[tuple[float, float]] = KERNELS,
    ) -> Self:
        groups = self._groups(positions, targets[:_TUNING_TARGETS])
        reach = np.hypot(*(positions[groups[:, -1]] - positions[groups[:, 0]]).T)
        gap = max(float(np.median(reach)) * (np.pi / NEIGHBOURS) ** 0.5, 1e-3)

        def misfit(choice: Self) -> float:
            sizes = np.abs(choice._solve(positions, groups, with_pulls=False).errors)
            return float(np.log(sizes.mean(axis=0) + 1e-9).sum())

        return min((replace(self, length=n * gap, noise=noise) for n, noise in kernels), key=misfit)

    def errors(self, positions: Floats, targets: Indices) -> Floats:
        return self._solve(positions, self._groups(positions, targets), with_pulls=False).errors

    def own_noise(self, positions: Floats, targets: Indices) -> tuple[Floats, Floats]:
        """Return each target's expected noise, and the share of its error that this is."""
        groups, noises, shares = self._groups(positions, targets), [], []
        for part in spans(len(groups), _TARGETS_AT_ONCE):
            misses = self._solve(positions, groups[part], with_pulls=False)
            noises.append(misses.errors * misses.noise_shares[:, None])
            shares.append(misses.noise_shares)
        return np.concatenate(noises), np.concatenate(shares)

    def misses(self, positions: Floats, targets: Indices) -> Misses:
        return self._solve(positions, self._groups(positions, targets), with_pulls=True)

    def _groups(self, positions: Floats, targets: Indices) -> Indices:
        """Return (targets, 1 + neighbours): each target itself, and then its neighbours."""
        tree = KDTree(positions[: self.witnesses], balanced_tree=False, compact_nodes=False)
        if self.witnesses:
            return np.column_stack([targets, tree.query(positions[targets], NEIGHBOURS)[1]])
        found: Indices = tree.query(positions[targets], NEIGHBOURS + 1)[1]
        # A twin at the very same place may have come first.
        found[:, 1:] = np.where(found[:, 1:] == targets[:, None], found[:, :1], found[:, 1:])
        found[:, 0] = targets
        return found

    def _solve(self, positions: Floats, groups: Indices, *, with_pulls: bool) -> Misses:
        scale = np.float32(5**0.5 / self.length)
        y, x = (positions[groups] - positions[groups[:, :1]]).astype(np.float32).transpose(2, 0, 1)
        apart = [scale * (along[:, :, None] - along[:, None]) for along in (y, x)]
        distance = np.sqrt(apart[0] ** 2 + apart[1] ** 2)
        falling = np.exp(-distance)
        covariance = (1 + distance * (1 + distance / 3)) * falling
        known = self.features[groups]
        among = covariance[:, 1:, 1:] + np.float32(self.noise) * np.eye(NEIGHBOURS, dtype="f4")
        wanted = covariance[:, 1:, :1]
        if with_pulls:
            wanted = np.concatenate([wanted, known[:, 1:]], axis=2)
        solved = np.linalg.solve(among, wanted)
        errors = known[:, 0] - (solved[:, :, 0][:, None] @ known[:, 1:])[:, 0]
        unknown = 1 - (solved[:, :, 0] * covariance[:, 1:, 0]).sum(axis=1)
        noise_shares = self.noise / (self.noise + np.maximum(unknown, 0))
        if not with_pulls:
            return Misses(errors, noise_shares, groups, errors[:0])
        # The target joins its neighbours with the weight -1, and no share in the fitted surface.
        solved = np.pad(solved, ((0, 0), (1, 0), (0, 0)))
        solved[:, 0, 0] = -1
        steepness = (1 + distance) * falling * (-scale / 3)
        pulls = []
        for along in apart:
            tilted = (steepness * along) @ solved
            pulls.append(solved[..., :1] * tilted[..., 1:] + solved[..., 1:] * tilted[..., :1])
        stacked = np.stack(pulls, axis=2).reshape(len(groups), -1, errors.shape[1])
        return Misses(errors, noise_shares, groups, stacked.transpose(0, 2, 1))
