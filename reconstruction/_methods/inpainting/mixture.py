"""A Gaussian mixture over patches, fitted to a rough image.

One Gaussian serves the average patch. A heavy column or a defect is far from average, and is
flattened unless the patches that resemble it set its prior. So patches are sorted into kinds, and
each is estimated from its own samples under its kind's Gaussian.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.cluster import vq

from sparse4d.reconstruction._device.arrays import Array, to_host
from sparse4d.reconstruction._methods.inpainting.patches import Covering, Grid, Patches
from sparse4d.reconstruction._numerics.linear import orthonormal, principal_axes, solve_positive
from sparse4d.reconstruction._numerics.slices import Indices, spans, values_at_once
from sparse4d.reconstruction._numerics.threads import each

# Pairs are for one channel, and for several. One channel's patches are wider, so vary in more ways.
KINDS = (12, 48)
RANKS = (64, 48)  # of a kind's covariance; the time grows with its square
EXAMPLES_PER_KIND = 60
SHARED_EXAMPLES = 3  # each kind's prior counts the average patch as this many more examples
ATOM_EXAMPLES = 1200  # enough to show the principal patches
SORTING_FEATURES = 12  # the weaker ones hardly change a patch's kind
SETTLED = 0.003  # k-means ends when the patches come nearer to their centres by this share
UNTELLING_SHARE = 0.002  # of the signal: the channels with no more only cost time as evidence
BALANCE = 0.3  # each channel is divided by this power of its deviation
NOISE_FLOOR = 3e-3  # of the values; single precision cannot resolve a sharper posterior
VALUES_AT_ONCE = 1 << 19


class Mixture:
    """A patch is described by its features: its weights on `atoms`, the principal patches.

    `axes` (nodes² × channels, atoms) are the same at the nodes alone.
    """

    def __init__(
        self, patches: Patches, grid: Grid, image: Array, count: int, rng: np.random.Generator
    ) -> None:
        """The rough `image` (rows, columns, channels) is on the host."""
        xp, several = patches.xp, image.shape[2] > 1
        self._patches, self._at_once = patches, values_at_once(VALUES_AT_ONCE, xp)
        # Weak channels count for more than their power, or the few atoms would pass them over.
        scale = (image[::4, ::4].std(axis=(0, 1)) + 0.01) ** BALANCE
        image = xp.asarray(image / scale)
        # A kind needs many patches that do not overlap much, which a small image lacks.
        kinds = int(np.clip(np.prod(patches.shape) / patches.side**2 / 2, 1, KINDS[several]))
        drawn = patches.random(max(kinds * EXAMPLES_PER_KIND, ATOM_EXAMPLES), rng)
        self.axes = _principal_patches(patches.cut(image, drawn[:ATOM_EXAMPLES]), count)
        parts = spans(len(drawn), max(64, self._at_once // len(self.axes)))
        examples = np.vstack(
            each(lambda part: to_host(patches.cut(image, drawn[part]) @ self.axes), parts, xp)
        )
        self.weight_sd = np.sqrt((examples**2).mean(axis=0))
        centres = _centres(examples[:, :SORTING_FEATURES], kinds, rng)
        of_example = vq.vq(examples[:, :SORTING_FEATURES], centres)[0]
        self._factors = xp.asarray(_factors(examples, of_example, len(centres), RANKS[several]))
        self._kind = self._nearest(image, grid.corners, centres)
        self.axes *= xp.asarray(np.tile(scale, len(patches.nodes) ** 2)[:, None])
        self.atoms = patches.enlarge(self.axes)

    def _nearest(self, image: Array, corners: Indices, centres: Array) -> Indices:
        """Return each patch's kind, judged by the part of it that lies within the scan."""
        patches, xp = self._patches, self._patches.xp
        typical = self.axes[:, : centres.shape[1]] @ xp.asarray(centres.T)
        power = (typical**2).reshape(len(patches.nodes) ** 2, -1, len(centres)).sum(axis=1)

        def sort(part: slice) -> Array:
            inside, cut = (
                xp.asarray(patches.inside(corners[part])),
                patches.cut(image, corners[part]),
            )
            cut = (cut.reshape(*inside.shape, -1) * inside[..., None]).reshape(cut.shape)
            return (inside @ power - 2 * (cut @ typical)).argmin(axis=1)

        parts = spans(len(corners), max(64, self._at_once // len(typical)))
        return to_host(xp.concatenate(each(sort, parts, xp)))

    def _telling(self, values: Array) -> tuple[Array, Array]:
        """Return the axes and the values in only those channels that say much about a patch."""
        axes = self.axes.reshape(-1, values.shape[1], len(self.weight_sd))
        power = to_host((axes * axes).sum(axis=0)) @ self.weight_sd**2
        order = np.argsort(power)
        kept = order[power[order].cumsum() > UNTELLING_SHARE * power.sum()]
        # `take` would copy values in any other layout again at each call.
        values = self._patches.xp.ascontiguousarray(values[:, kept])
        return axes[:, kept].reshape(-1, axes.shape[2]), values

    def features(
        self, values: Array, noise_sd: float, over: Covering, late: NDArray[np.bool_]
    ) -> Array:
        """Return (2, patches, atoms): the posterior means without the `late` samples, and with."""
        xp, (places, _, count) = self._patches.xp, self.atoms.shape
        axes, values = self._telling(values)
        channels = values.shape[1]
        kinds, _, rank = self._factors.shape
        early, later = (
            _Lists(over, chosen[over.point], len(self._kind)) for chosen in (~late, late)
        )
        found = xp.zeros((len(self._kind), count, 2), np.float32)
        prior = max(noise_sd, NOISE_FLOOR) ** 2 * xp.eye(rank, dtype=np.float32)
        at_once = self._at_once // (rank * (rank + channels * int(early.counts.mean()))) + 1

        def estimate(group: slice) -> None:
            factors = self._factors[group]
            # Each kind's atoms at each place, and a last row of zeros for the lists' padding.
            table = xp.zeros((len(factors) * places + 1, channels * rank), np.float32)
            table[:-1] = self._patches.enlarge(axes @ factors).reshape(-1, channels * rank)

            def evidence(lists: _Lists, some: Indices) -> tuple[Array, Array]:
                samples, rows = lists.of(some, (self._kind[some] - group.start) * places)
                design = xp.take(table, xp.asarray(rows), axis=0).reshape(len(some), -1, rank)
                measured = xp.take(values, xp.asarray(samples), axis=0).reshape(len(some), -1, 1)
                return design, measured

            def posterior_means(some: Indices) -> Array:
                """Return (patches, rank, 2), or with one column if they hold no late samples."""
                design, measured = evidence(early, some)
                again, known = np.flatnonzero(later.counts[some]), design.shape[1]
                across = design.transpose(0, 2, 1)
                if known < rank and not len(again):  # the same, through a smaller system
                    covariance = design @ across + prior[:known, :known]
                    return across @ solve_positive(covariance, measured)
                precision, fit = across @ design + prior, across @ measured
                weights = xp.repeat(solve_positive(precision, fit), 2, axis=2)
                if len(again):
                    design, measured = evidence(later, some[again])
                    across = design.transpose(0, 2, 1)
                    weights[again, :, 1:] = solve_positive(
                        precision[again] + across @ design, fit[again] + across @ measured
                    )
                return weights

            members = np.flatnonzero((self._kind >= group.start) & (self._kind < group.stop))
            members = members[np.argsort(early.counts[members], kind="stable")]  # less padding
            for some in (members[part] for part in spans(len(members), at_once)):
                found[some] = factors[self._kind[some] - group.start] @ posterior_means(some)

        fitting = self._at_once // (places * channels * rank) + 1
        each(estimate, spans(kinds, min(fitting, 3) if xp is np else fitting), xp)
        return found.transpose(2, 0, 1)


class _Lists:
    """Each patch's `chosen` samples, and their places in it."""

    def __init__(self, over: Covering, chosen: NDArray[np.bool_], patches: int) -> None:
        order = np.flatnonzero(chosen)[np.argsort(over.patch[chosen], kind="stable")]
        self.counts = np.bincount(over.patch[order], minlength=patches)
        self._starts = self.counts.cumsum() - self.counts
        self._samples, self._places = over.point[order], over.place[order]

    def of(self, patches: Indices, offsets: Indices) -> tuple[Indices, Indices]:
        """Return the samples, and `offsets` plus their places. Short lists end in places of -1."""
        steps = np.arange(max(1, self.counts[patches].max()))
        listed = steps < self.counts[patches, None]
        at = (self._starts[patches, None] + steps) * listed
        return self._samples[at], np.where(listed, self._places[at] + offsets[:, None], -1)


def _principal_patches(examples: Array, count: int) -> Array:
    """Return up to `count` orthonormal columns that span most of `examples`, strongest first."""
    axes = examples.T @ orthonormal(examples @ examples[:count].T)
    turn, lengths = principal_axes(axes)
    return axes @ (turn / lengths)


def _centres(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Cluster by k-means. Strong patches are rare, so they are the likelier to start a kind."""
    power = (points.astype(np.float64) ** 2).sum(axis=1)
    odds = power + power.mean()
    first = points[rng.choice(len(points), count, replace=False, p=odds / odds.sum())]
    return vq.kmeans(points, first, thresh=SETTLED * power.mean() ** 0.5)[0] if count > 1 else first


def _factors(examples: Array, kind: Indices, kinds: int, rank: int) -> Array:
    """Return (kinds, features, rank): times its transpose, each gives its kind's second moments."""
    shared = SHARED_EXAMPLES * (examples.T @ examples) / len(examples)

    def factor(number: int) -> Array:
        own = examples[kind == number]
        moments = (own.T @ own + shared).astype(np.float64) / (len(own) + SHARED_EXAMPLES)
        # Nyström's approximation, on the directions that one step of power iteration gives.
        probe = moments[:, :rank]
        spread = moments @ probe
        core = probe.T @ spread
        core += 1e-14 * np.trace(core) * np.eye(len(core))
        return spread @ np.linalg.inv(np.linalg.cholesky(core)).T

    return np.array(each(factor, range(kinds), np), np.float32)
