"""Beta-process factor analysis of partly observed patches, by stochastic EM.

    patch = atoms @ (used * weights) + noise
    atoms ~ N(0, 1/B²)    used ~ Bernoulli(usage)    usage ~ Beta(a/K, b(K-1)/K)

Several runs go side by side, along the first axis of each array. They share which places of which
patches were sampled, and nothing else.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from sparse4d.reconstruction._device.arrays import Array, ArrayModule, module_of
from sparse4d.reconstruction._methods.bpfa.coding import infer_codes

FIRST_NOISE = 0.5  # the share of the values' variance that counts as noise at first
FIRST_USAGE = 0.2  # an atom that no patch tries cannot learn
NOISE_FLOOR = 1e-5  # a variance; single precision cannot resolve a sharper posterior
DAMPING = 4  # as if each place had this many more patches that ask for no change


@dataclass(frozen=True)
class Bpfa:
    """Patches are an `index` into `values`, as for `infer_codes`."""

    atoms: Array  # (runs, B², K)
    usage: Array  # (runs, K)
    weight_variance: Array  # (runs,)
    noise_variance: Array  # (runs,)

    @classmethod
    def at_random(
        cls, places: int, count: int, rngs: list[np.random.Generator], xp: ArrayModule
    ) -> Self:
        """Draw the atoms from their prior, for values of mean zero and variance one."""
        atoms = np.array([rng.normal(0, places**-0.5, (places, count)) for rng in rngs])
        ones = xp.ones(len(rngs), np.float32)
        usage = xp.full((len(rngs), count), FIRST_USAGE, np.float32)
        weight_variance = ones * (places / (count * FIRST_USAGE))
        return cls(xp.asarray(atoms, np.float32), usage, weight_variance, ones * FIRST_NOISE)

    def only(self, runs: Array) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[runs] for f in fields(self)})

    def code(self, index: Array, values: Array, draws: Array) -> Array:
        """The E-step: return the weights (runs, patches, K), given `draws` as for `infer_codes`."""
        xp = module_of(self.atoms)
        weight_sd = xp.sqrt(self.weight_variance)[:, None, None]
        noise_sd = xp.sqrt(self.noise_variance)[:, None]
        usage = xp.clip(self.usage, 1e-30, 1 - 1e-7)
        atoms, odds = self.atoms * (weight_sd / noise_sd[:, None]), xp.log(usage / (1 - usage))
        return weight_sd * infer_codes(atoms, odds, index, values / noise_sd, draws)

    def step(
        self,
        index: Array,
        values: Array,
        draws: Array,
        rate: float,
        patches: int,
        prior: tuple[float, float],
    ) -> Self:
        """Move `rate` of the way to what a mini-batch suggests for all the `patches`."""
        xp, (_, places, count), batch = module_of(self.atoms), self.atoms.shape, len(index)
        codes, seen = self.code(index, values, draws), (index >= 0).astype(np.float32)
        residual = xp.take(values, index, axis=1)
        residual -= codes @ self.atoms.transpose(0, 2, 1)
        residual *= seen
        samples = xp.maximum(seen.sum(), 1)
        noise = xp.einsum("rnp,rnp->r", residual, residual) / samples

        # A Newton step in which all places share one curvature. The damping covers the difference.
        moments = codes.transpose(0, 2, 1) @ codes
        power = xp.einsum("rkk->r", moments)
        pull = self.noise_variance[:, None, None] * (places * batch / patches)  # of the prior
        damping = DAMPING * power[:, None, None] / batch + pull
        curvature = moments * (samples / seen.size) + damping * xp.eye(count, dtype=np.float32)
        gradient = residual.transpose(0, 2, 1) @ codes - pull * self.atoms
        atoms = self.atoms + gradient @ (rate * xp.linalg.inv(curvature))

        uses = (codes != 0).sum(axis=1, dtype=np.float32)
        a, b = prior[0] / count, prior[1] * (count - 1) / count
        usage = (a + uses * (patches / batch)) / (a + b + patches)
        weight_variance = (power + self.weight_variance) / (uses.sum(axis=1) + 1)
        return replace(
            self,
            atoms=atoms,
            usage=self.usage + rate * (usage - self.usage),
            weight_variance=self.weight_variance + rate * (weight_variance - self.weight_variance),
            noise_variance=self.noise_variance + rate * (noise + NOISE_FLOOR - self.noise_variance),
        )
