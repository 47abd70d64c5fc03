"""Lenses near enough to the answer for Newton's method, however the detector is turned."""

import numpy as np
from scipy import fft

from sparse4d.reconstruction._microscope.lens.model import TURN, Lens, explained
from sparse4d.reconstruction._microscope.lens.spectra import Complex, Floats, Spectra

SHIFT_CELLS = 64
MOST_STEPS = 28  # each way from zero
NEAR_STEPS = 6
TURNS = 6  # over half a circle, since the other half holds their twins


def in_focus(spectra: Spectra) -> Lens:
    """Return the perfect lens under the rotation that suits it best."""
    turns = np.arange(TURNS) * np.pi / TURNS
    lenses = [Lens(flip=flip).changed([TURN], turn) for flip in (False, True) for turn in turns]
    return max(lenses, key=lambda lens: explained(spectra, lens))


def by_parallax(spectra: Spectra) -> list[Lens]:
    """Out of focus, each pixel sees the specimen shifted in proportion to its angle.

    So the frequency q makes a fringe across the disc, whose own frequency is a q + b q*. Defocus
    and rotation give a, and astigmatism b; in a mirrored detector they change places.
    """
    frequencies, (height, width) = spectra.frequencies, spectra.disc.inside.shape
    discs = np.zeros((len(frequencies), height, width), np.complex64)
    discs[:, spectra.disc.inside] = spectra.values
    power = np.abs(fft.ifft2(discs, (SHIFT_CELLS, SHIFT_CELLS))) ** 2
    votes = np.log1p(power / (8 * power.mean(axis=(1, 2), keepdims=True) + 1e-30)).ravel()
    to_cells = frequencies * np.float32(spectra.disc.pitch * SHIFT_CELLS / np.pi)
    planes = np.arange(len(frequencies), dtype=np.int32) * SHIFT_CELLS**2

    def support(a: Complex, b: Complex) -> Floats:
        fringes = a[:, None] * to_cells + b[:, None] * to_cells.conj()
        cells = np.rint(fringes.view(np.float32)).astype(np.int32) & (SHIFT_CELLS - 1)
        return np.asarray(votes[planes + cells[:, 1::2] * SHIFT_CELLS + cells[:, ::2]].sum(axis=1))

    low, high = np.quantile(np.abs(frequencies), (0.3, 0.7))
    step = 0.6 / high
    most = min(int(np.pi / (spectra.disc.pitch * low * step)) + 1, MOST_STEPS)
    wide, near = _square(most, step), _square(NEAR_STEPS, step / 2)
    lenses: list[Lens] = []
    found = set()
    for first in (0, 1):
        pair = [np.zeros(1, np.complex64)] * 2
        for turn, changes in enumerate((wide, wide, near, near), first):
            pair[turn % 2] = pair[turn % 2] + changes
            pair[turn % 2] = pair[turn % 2][[support(*pair).argmax()]]
        a, b = (complex(value[0]) for value in pair)
        if (a, b) not in found:
            found.add((a, b))
            lenses += [_lens(a, b, flip=False), _lens(b.conjugate(), a.conjugate(), flip=True)]
    return lenses


def _square(most: int, step: float) -> Complex:
    side = np.arange(-most, most + 1) * step
    return np.asarray(side + 1j * side[:, None], np.complex64).ravel()


def _lens(a: complex, b: complex, *, flip: bool) -> Lens:
    turn = -float(np.angle(a))
    astigmatism = b * np.exp(1j * turn)
    return Lens(flip=flip).changed(
        [0, 1, 2, TURN], (abs(a), astigmatism.real, astigmatism.imag, turn)
    )
