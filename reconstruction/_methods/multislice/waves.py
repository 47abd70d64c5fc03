"""The probe's way through the slices to the detector, and the gradient's way back.

Waves are (y, mode, frame, x). In that order a transform of all of them along either axis is one
matrix product, which for so small a window is as quick as an FFT, and needs no periodic window.
Every slice holds the same share of the projected phase, as columns of atoms along the beam do.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._device import Array, ArrayModule
from sparse4d.reconstruction._methods.multislice.aperture import Aperture, Modes
from sparse4d.reconstruction._methods.multislice.conditions import (
    ABSORPTION,
    BLUR,
    FOCAL_SPREAD,
    LENS,
    SOURCE,
    STRIDES,
    THICKNESS,
    Conditions,
)
from sparse4d.reconstruction._methods.multislice.sampling import Bins, Sampling
from sparse4d.reconstruction._numerics.phasors import phasors


class Spots(NamedTuple):
    """Where the probe was, for some frames."""

    corners: Array
    """Each window's first pixel in the flattened specimen."""
    offsets: Array
    """(frames, 2): from the window's middle to the probe, in pixels."""

    @classmethod
    def at(cls, places: NDArray[np.float64], window: int, columns: int, xp: ArrayModule) -> Self:
        """`places` are in the pixels of a specimen that is `columns` wide."""
        corners = (places.round().astype(np.intp) - window // 2) @ (columns, 1)
        return cls(xp.asarray(corners), xp.asarray(places - places.round(), np.float32))

    def some(self, frames: Array | slice) -> Self:
        return type(self)(self.corners[frames], self.offsets[frames])


@dataclass(frozen=True, eq=False)
class Passage:
    """What the way there leaves for the way back."""

    pixels: Array
    """(y, frame, x): the windows, as places in the flattened specimen."""
    phase: Array
    transmission: Array
    ramps: Array
    arriving: list[Array]
    """At each slice."""
    far: Array
    sharp: Array
    intensity: Array
    """(bin row, frame, bin column), for a probe of one electron."""


def along_both(down: Array, values: Array, across: Array) -> Array:
    """Apply one matrix to the first axis and another to the last."""
    shape = values.shape
    made = (down @ values.reshape(shape[0], -1)).reshape(-1, shape[-1]) @ across.T
    return made.reshape(len(down), *shape[1:-1], len(across))


def _filter(transform: Array, gains: Array) -> Array:
    return (transform.conj().T * gains) @ transform


def _neighbours(count: int) -> NDArray[np.float64]:
    """Return what a unit of blur moves from bin to bin."""
    beside = np.eye(count, k=1) + np.eye(count, k=-1)
    return np.asarray(beside - np.diag(beside.sum(axis=0)))


class Waves:
    """The model under some `conditions`, which `adjust` changes a little without a wait."""

    def __init__(self, sampling: Sampling, conditions: Conditions, xp: ArrayModule) -> None:
        self.xp, self.conditions, self.slices = xp, conditions, conditions.slices(sampling)
        aperture, modes = Aperture.of(sampling), Modes.of(sampling, conditions)
        self.modes, self.leading_modes = len(modes.amplitudes), modes.leading
        side, pixel_nm = sampling.window, sampling.pixel_nm
        x_nm = (np.arange(side) - side // 2) * pixel_nm

        def real(values: NDArray[np.floating]) -> Array:
            return xp.asarray(values, np.float32)

        def fourier(per_nm: NDArray[np.floating]) -> Array:
            return xp.asarray(np.exp(-2j * np.pi * np.outer(per_nm, x_nm)), np.complex64)

        def adding(bins: Bins) -> Array:
            count, each = bins.per_nm.shape
            return real(np.repeat(np.eye(count), each, axis=1) / each)

        # So scaled that a bin holds about one in the empty disc.
        height = (aperture.per_nm[1] - aperture.per_nm[0]) * pixel_nm
        self._entry = fourier(aperture.per_nm).conj().T * np.float32(height)
        self._turns = real(-2 * np.pi * aperture.per_nm * pixel_nm)
        self._amplitudes, self._slopes = real(modes.amplitudes), real(modes.slopes)
        self._shapes = real(aperture.shapes)
        self._phase = real(aperture.phase + np.tensordot(conditions.lens, aperture.shapes, 1))
        # The lens is that at the middle, and the first slice lies this much of a slice above it.
        above = np.pi / sampling.depth_nm * (self.slices - 1) / 2
        self._upstream = real(above * aperture.shapes[0])
        padded = np.fft.fftfreq(2 * side, pixel_nm)  # so that what leaves the window is gone
        fresnel = -np.pi * sampling.wavelength_nm * padded**2
        transform = np.exp(-2j * np.pi * np.outer(padded, x_nm)) / np.sqrt(2 * side)
        self._padded, self._fresnel = xp.asarray(transform, np.complex64), real(fresnel)
        gains = np.exp(1j * fresnel * conditions.thickness_nm / self.slices)
        there, slope = (_filter(transform, part) for part in (gains, 1j * fresnel * gains))
        self._bending = xp.asarray(slope @ np.linalg.pinv(there, 1e-3), np.complex64)
        axes = sampling.rows, sampling.columns
        self._exits = [fourier(bins.per_nm.ravel()) for bins in axes]
        self._adds = [adding(bins) for bins in axes]
        self._moves = [real(_neighbours(len(b.per_nm))) @ adding(b) for b in axes]
        self._steps = xp.arange(side)
        self.adjust(xp.zeros(len(STRIDES), np.float32))

    def adjust(self, changes: Array) -> None:
        xp, known = self.xp, self.conditions
        self._slice_nm = xp.exp(changes[THICKNESS]) * np.float32(known.thickness_nm / self.slices)
        self._propagator = _filter(self._padded, phasors(self._fresnel * self._slice_nm))
        phase = self._phase + xp.tensordot(changes[LENS], self._shapes, 1)
        self._lens = phasors(phase + self._upstream * self._slice_nm)
        sizes = self._amplitudes + xp.tensordot(changes[SOURCE : FOCAL_SPREAD + 1], self._slopes, 1)
        self._probe = (sizes * self._lens).transpose(1, 0, 2)
        self._absorption = changes[ABSORPTION] + np.float32(known.absorption)
        blur = changes[BLUR] + np.float32(known.blur)
        self._reads = [a + blur * moves for a, moves in zip(self._adds, self._moves, strict=True)]

    def probe(self) -> Array:
        """Return the modes (modes, y, x) as they enter the first slice."""
        return along_both(self._entry, self._probe, self._entry).transpose(1, 0, 2)

    def there(self, projected: Array, spots: Spots) -> Passage:
        xp, steps = self.xp, self._steps
        pixels = steps[:, None, None] * projected.shape[1] + (spots.corners[:, None] + steps)
        phase = xp.take(projected, pixels) / np.float32(self.slices)
        transmission = (phasors(phase) * xp.exp(-self._absorption * phase * phase))[:, None]
        down, across = phasors(spots.offsets.T[:, :, None] * self._turns)
        ramps = (down.T[:, :, None] * across)[:, None]
        arriving = [along_both(self._entry, self._probe[:, :, None] * ramps, self._entry)]
        for _ in range(self.slices - 1):
            leaving = arriving[-1] * transmission
            arriving.append(along_both(self._propagator, leaving, self._propagator))
        far = along_both(self._exits[0], arriving[-1] * transmission, self._exits[1])
        squares = xp.square(far.view(np.float32)).sum(axis=1)
        sharp = squares[..., ::2] + squares[..., 1::2]
        intensity = along_both(self._reads[0], sharp, self._reads[1])
        return Passage(pixels, phase, transmission, ramps, arriving, far, sharp, intensity)

    def back(self, passage: Passage, slope: Array, whole: bool) -> tuple[Array, Array | None]:
        """From a misfit's `slope` by the intensity, return that by the phase in each window.

        The `whole` gradient also gives the slope by the changes of `adjust`. Otherwise only the
        leading modes are followed: that leaves the best fit where it is, at half the cost.
        """
        xp, kept = self.xp, slice(self.modes if whole else self.leading_modes)
        unread = along_both(self._reads[0].T, 2 * slope, self._reads[1].T)[:, None]
        # This is the conjugate of the gradient, which spares conjugating every wave.
        wave = along_both(self._exits[0].T, passage.far[:, kept].conj() * unread, self._exits[1].T)
        products, by_slice_nm = 0, 0
        for index in reversed(range(self.slices)):
            arrived = passage.arriving[index][:, kept]
            wave *= passage.transmission
            products += wave * arrived
            if index and whole:
                by_slice_nm += (wave * self._bent(arrived)).real.sum()
            if index:
                wave = along_both(self._propagator.T, wave, self._propagator.T)
        summed = xp.sum(products, axis=1)
        lost = passage.phase * summed.real
        by_phase = (summed.imag + 2 * self._absorption * lost) / np.float32(-self.slices)
        if not whole:
            return by_phase, None
        by_optics = self._by_optics(passage, slope, wave, by_slice_nm)
        return by_phase, xp.concatenate([*by_optics, -(lost * passage.phase).sum()[None]])

    def _by_optics(
        self, passage: Passage, slope: Array, wave: Array, by_slice_nm: Array
    ) -> list[Array]:
        xp = self.xp
        by_probe = (along_both(self._entry.T, wave, self._entry.T) * passage.ramps).sum(axis=2)
        by_phase = -(by_probe * self._probe).imag.sum(axis=1)
        by_sizes = (by_probe.transpose(1, 0, 2) * self._lens).real
        moved = along_both(self._moves[0], passage.sharp, self._reads[1])
        moved += along_both(self._reads[0], passage.sharp, self._moves[1])
        by_thickness = (by_slice_nm + (by_phase * self._upstream).sum()) * self._slice_nm
        by_lens, by_modes = (
            xp.tensordot(self._shapes, by_phase),
            xp.tensordot(self._slopes, by_sizes, 3),
        )
        return [by_lens, by_thickness[None], by_modes, (slope * moved).sum()[None]]

    def _bent(self, wave: Array) -> Array:
        """Return how a wave changes over one more nanometre of its way."""
        down = (self._bending @ wave.reshape(len(wave), -1)).reshape(wave.shape)
        return down + (wave.reshape(-1, len(wave)) @ self._bending.T).reshape(wave.shape)
