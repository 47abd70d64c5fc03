"""Sort patches into kinds, and give each kind atoms of its own, mixed from the shared ones.

One dictionary serves the average patch. A heavy column or a defect is far from average, and is
flattened unless the patches that resemble it set its prior.
"""

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._device.arrays import Array, to_host
from sparse4d.reconstruction._methods.inpainting.bpfa import Bpfa, likely_usage
from sparse4d.reconstruction._methods.inpainting.patches import Patches
from sparse4d.reconstruction._numerics.linear import principal_axes
from sparse4d.reconstruction._numerics.slices import Indices, spans
from sparse4d.reconstruction._numerics.threads import each

KINDS = (12, 32)  # for one channel, and for several
EXAMPLES_PER_KIND = 80
ATOMS_PER_KIND = 64
USAGE = 0.999
SORTING_FEATURES = 32
SORTING_ROUNDS = 3
SHARED_EXAMPLES = 4  # each kind's prior counts the average patch as this many more examples
PATCHES_AT_ONCE = 256


class Mixture:
    """The kinds of patch in a rough `image` that was sampled with the given `density`.

    A patch is described by its features: its weights on `atoms`, which span those of `engine`.
    """

    def __init__(self, engine: Bpfa, patches: Patches, image: Array, density: float) -> None:
        self._engine, self._patches, self._image, self._density = engine, patches, image, density
        at_nodes = patches.at_nodes(engine.atoms)
        turn, lengths = principal_axes(at_nodes)
        self._axes = at_nodes @ (turn / lengths)
        self.atoms = (engine.atoms.reshape(-1, len(turn)) @ (turn / lengths)).reshape(
            *engine.atoms.shape[:2], len(lengths)
        )
        # A kind needs many patches that do not overlap much, which a small image lacks.
        most = KINDS[engine.atoms.shape[1] > 1]
        kinds = int(np.clip(np.prod(patches.shape) / patches.side**2 / 2, 1, most))
        self._examples = self._features(patches.random(kinds * EXAMPLES_PER_KIND, engine.rng))
        self._centres = _centres(self._examples[:, :SORTING_FEATURES], kinds, engine.rng)

    def code(self, corners: Indices, index: Array, values: Array) -> Array:
        """Return the posterior-mean features of the patches at `corners`."""
        engine, xp, (positions, channels, count) = self._engine, self._engine.xp, self.atoms.shape
        of_example = _nearest(self._examples, self._centres)
        of_patch = _nearest(self._features(corners), self._centres)
        shared = SHARED_EXAMPLES * (self._examples.T @ self._examples) / len(self._examples)

        def code_kind(kind: int) -> tuple[Array, Array]:
            examples = self._examples[of_example == kind]
            moments = (examples.T @ examples + shared) / (len(examples) + SHARED_EXAMPLES)
            power, turn = np.linalg.eigh(moments)
            mix = xp.asarray((turn * np.sqrt(np.abs(power)))[:, ::-1][:, :ATOMS_PER_KIND].copy())
            atoms = (self.atoms.reshape(-1, count) @ mix).reshape(positions, channels, -1)
            usage = likely_usage(atoms, self._density, engine.noise_sd, USAGE)
            own = Bpfa(atoms, usage, engine.noise_sd, engine.settings, engine.rng)
            members = xp.asarray(np.flatnonzero(of_patch == kind))
            return members, own.code(index[members], values) @ mix.T

        coded = xp.zeros((len(corners), count), np.float32)
        for members, features in each(code_kind, np.unique(of_patch), xp):
            coded[members] = features
        return coded

    def _features(self, corners: Indices) -> NDArray[np.float32]:
        def project(part: slice) -> Array:
            return to_host(self._patches.cut(self._image, corners[part]) @ self._axes)

        return np.vstack(each(project, spans(len(corners), PATCHES_AT_ONCE), self._engine.xp))


def _centres(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Cluster by k-means, from centres that start far apart so that rare kinds get one."""
    chosen, distance = [0], np.full(len(points), np.inf)
    for _ in range(count - 1):
        distance = np.minimum(distance, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        total = np.cumsum(distance)
        chosen.append(int(np.searchsorted(total, rng.random() * total[-1])))
    centres = points[chosen]
    for _ in range(SORTING_ROUNDS):
        members = (_nearest(points, centres) == np.arange(count)[:, None]).astype(np.float32)
        centres = (members @ points + 1e-3 * centres) / (members.sum(axis=1)[:, None] + 1e-3)
    return centres


def _nearest(points: Array, centres: Array) -> Indices:
    distance = (centres * centres).sum(axis=1) - 2 * points[:, : centres.shape[1]] @ centres.T
    return np.asarray(distance.argmin(axis=1))
