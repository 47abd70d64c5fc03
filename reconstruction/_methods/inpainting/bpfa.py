"""Beta-process factor analysis of partly observed patches, by stochastic EM.

patch = atoms @ (used * weights) + noise,   used ~ Bernoulli(usage),   usage ~ Beta(a/K, b(K-1)/K)
"""

import numpy as np

from sparse4d._settings import BpfaSettings
from sparse4d.reconstruction._device.arrays import Array, module_of, to_host
from sparse4d.reconstruction._methods.inpainting.coding import infer_codes
from sparse4d.reconstruction._methods.inpainting.model import Model

DEFAULT_A = DEFAULT_B = 1.0
# Single precision cannot resolve a posterior much sharper than this, relative to the atoms.
NOISE_FLOOR = 3e-3
DAMPING = 4  # as if each position had this many more patches that ask for no change
FAINT = 0.1  # the power, over the noise's, of an atom that a patch barely sees


def likely_usage(atoms: Array, density: float, noise_sd: float, most: float) -> Array:
    """Return a first usage: `most` for the atoms that a patch's samples can see, else little."""
    power = to_host((atoms * atoms).sum(axis=(0, 1))) * density
    return np.where(power > FAINT * noise_sd**2, most, 0.1)


class Bpfa:
    """A model that codes patches and learns from them.

    `atoms` (positions, channels, K) carry their weights' standard deviation, so that weights
    have variance one. Patches are an `index` into `values`, as for `infer_codes`.
    """

    def __init__(
        self,
        atoms: Array,
        usage: Array | float,
        noise_sd: float,
        settings: BpfaSettings,
        rng: np.random.Generator,
    ) -> None:
        self.xp = module_of(atoms)
        self.atoms, self.noise_sd, self.settings, self.rng = atoms, noise_sd, settings, rng
        self.usage = np.full(atoms.shape[2], usage)

    def code(self, index: Array, values: Array) -> Array:
        """Return the posterior mean of each patch's weights."""
        draws = self.xp.zeros((len(index), self.atoms.shape[2]), np.float32)
        return self._infer(index, values, draws)[0]

    def _infer(self, index: Array, values: Array, draws: Array) -> tuple[Array, Array]:
        """The E-step: return the weights' posterior mean, and a draw from their posterior."""
        xp, positions = self.xp, len(self.atoms)
        signal = float(xp.linalg.norm(self.atoms.reshape(-1))) / positions**0.5
        noise = max(self.noise_sd, NOISE_FLOOR * signal, 1e-12)
        usage = np.clip(self.usage, 1e-9, 1 - 1e-9)
        odds = xp.asarray(np.log(usage / (1 - usage)), np.float32)
        return infer_codes(self.atoms / noise, odds, index, values / noise, draws)

    def learn(self, index: Array, values: Array, rate: float) -> None:
        """Move `rate` of the way to what one mini-batch suggests."""
        xp, (positions, channels, count) = self.xp, self.atoms.shape
        draws = xp.asarray(self.rng.standard_normal((len(index), count), np.float32))
        drawn = self._infer(index, values, draws)[1]

        # Each position of the atoms is a regression on the patches that were sampled there.
        seen = index.T >= 0
        depth = max(int(seen.sum(axis=1).max()), 1)
        patch = xp.argsort(~seen, axis=1, kind="stable")[:, :depth]
        sample = index[patch, xp.arange(positions)[:, None]]
        observed = (sample >= 0)[..., None]
        weights = drawn[patch]
        residual = (values[sample] - weights @ self.atoms.transpose(0, 2, 1)) * observed
        observations = max(int(observed.sum()), 1)
        variance = float((residual * residual).sum()) / (observations * channels)
        self.noise_sd = ((1 - rate) * self.noise_sd**2 + rate * variance) ** 0.5

        # All positions share one curvature. The damping covers what each one's own differs by.
        moments = (drawn.T @ drawn).astype(np.float64)
        curvature = moments * (observations / (positions * len(index)))
        curvature += xp.eye(count) * (xp.trace(moments) / len(index) + DAMPING)
        gradient = (residual.transpose(0, 2, 1) @ weights).reshape(-1, count)
        change = gradient @ (rate * xp.linalg.inv(curvature)).astype(np.float32)

        uses = to_host((drawn != 0).sum(axis=0))
        a = (self.settings.a or DEFAULT_A) / count
        b = (self.settings.b or DEFAULT_B) * (count - 1) / count
        self.usage += rate * ((a + uses) / (a + b + len(index)) - self.usage)
        weight_variance = (to_host(xp.diagonal(moments)) + 1) / (uses + 1)
        scale = xp.asarray(np.sqrt(1 + rate * (weight_variance - 1)), np.float32)
        self.atoms = (self.atoms + change.reshape(self.atoms.shape)) * scale

    def model(self, unit: float = 1.0) -> Model:
        """Return what was learned, for values that are `unit` times those it was given."""
        atoms = to_host(self.atoms).transpose(2, 0, 1)
        count, positions, channels = atoms.shape
        side = round(positions**0.5)
        norms = np.linalg.norm(atoms, axis=(1, 2))
        dictionary = atoms / np.maximum(norms, 1e-30)[:, None, None]
        return Model(
            dictionary.reshape(count, side, side, channels),
            self.usage.astype(np.float32),
            norms * np.float32(unit),
            self.noise_sd * unit,
        )
