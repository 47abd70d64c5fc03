"""How far the phase can be trusted. No frame holds it, but each holds a part of every frequency.

What the held-out frames miss is carried through WDD in two ways, and the figure lies between them:

- As noise on the samples. A recovery as good as Wiener's filter then errs by S N / (S + N) at a
  frequency with the power S. That says where the error lies, but overlooks what a recovery drops.
- As phase that is missing. That overlooks nothing, but blames the phase for all that was missed.

A wide probe's frames hold more patterns than a recovery keeps. There the second way counts in full,
for the share of the fine detail that is missed.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from sparse4d._coils import approach, behind
from sparse4d._lens import probe_radius_nm, terms_of
from sparse4d._optics import wavelength_nm
from sparse4d._overlap import resolved_width_nm
from sparse4d._report import Calibration, Quality
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._images.imager import Imager
from sparse4d.reconstruction._images.readings import Wave
from sparse4d.reconstruction._images.wdd_response import Response, response
from sparse4d.reconstruction._microscope.unchecked import listed_order

Floats = NDArray[np.float64]

RINGS_A_SEMIANGLE = 12
FINE_FREQUENCY, TELLING_FREQUENCY = 0.9, 1.3  # semi-angles; above, there is little but noise
NOISE_MARGIN, LEAST_BEYOND_NOISE = 1.1, 0.05
# Set on simulated specimens; `python -m benchmarks.lens` shows how well they hold.
SCALE, WEIGHT_OF_MISSING = 0.6, 0.3  # under a perfect lens
WIDE_SCALE, DROPPED = 1.5, 1.2  # under a wide probe
# With every position and no noise, WDD through the detectors still errs by these shares of the
# variance: under a perfect lens, and more under a probe of WIDE_PROBE or wider.
FINAL_FLOOR, LIVE_FLOOR = (0.0005, 0.009), (0.005, 0.015)
WIDE_PROBE = 3  # wavelengths over the semi-angle
# The second part grows with the square of a width that passes either of these shares.
OF_THE_WINDOW, OF_THE_FIELD = 0.65, 0.22
AT_AN_EDGE, EDGE_WIDTHS = 0.1, 0.6  # of the variance, and of the probe: `benchmarks.regions`
OUTLIERS = 5e-4
RESOLVED = 1.5  # the least power over that of the error


@dataclass(frozen=True)
class PhaseVerdict:
    quality: Quality
    final_psnr_db: float
    """The same through the final images' detectors, which are more than a live image's."""
    unexplained: float
    """The error's share of the variance."""
    live: bool


def probe_width(known: Calibration) -> tuple[float, float]:
    """Return how wide the lens makes the probe: in nm, and in wavelengths over the semi-angle."""
    if not (known.semiangle_mrad and known.voltage_kv):
        return 0, 0
    terms = terms_of(known.defocus_nm, known.aberrations)
    width_nm = 2 * probe_radius_nm(terms, known.semiangle_mrad)
    return width_nm, 1e-3 * width_nm * known.semiangle_mrad / wavelength_nm(known.voltage_kv)


def judge_phase(imager: Imager, samples: Samples, wave: Wave | None) -> PhaseVerdict | None:
    if wave is None or wave.predicted is None or not (gains := response(imager.wdd)):
        return None
    assert samples.band_limit and samples.calibration.scan_step_nm and wave.measured is not None
    phase = np.angle(wave.values[samples.coverage.rows])
    measured = wave.measured
    level = abs(float(gains.level @ measured.mean(axis=1)))
    # A scan does not wrap round as WDD takes it to, so its rim does not set the range.
    inner = phase[*(slice(side // 16, side - side // 16) for side in phase.shape)]
    share = samples.coverage.area / phase.size
    if (inside := samples.coverage.inside) is not None:
        inner = phase[inside]
        # Scaled so that its variance is that within the region.
        phase = (phase - inner.mean()) * samples.coverage.fade
        phase *= inner.std() / (phase.std() or 1)
    span = float(np.ptp(np.quantile(inner, (OUTLIERS, 1 - OUTLIERS))))
    if not (level > 0 and span > 1e-5):
        return None
    sizes, power = _spectrum(phase, samples.band_limit)
    rings = (sizes * RINGS_A_SEMIANGLE).astype(np.intp)
    checks = _Checks.of(gains, measured, wave.predicted, samples, level)
    # A frame that stands for more of the field spreads its miss more widely.
    spread = checks.missed * np.sqrt(samples.held_out_areas)[:, None]
    noise = _by_ring(gains, _mean_power(spread @ gains.to_phase), sizes)
    noise *= share / len(samples.positions)
    true_power = (power + np.sqrt(power * (power + 4 * noise))) / 2  # before the filter damped it
    errors: Any = np.bincount(rings, true_power * noise / (true_power + noise + 1e-30))
    if not errors.sum() > 0:
        return None
    width_nm, width = probe_width(samples.calibration)
    wide = min(width / WIDE_PROBE, 1) * (1 - wave.in_focus)
    as_missing = checks.as_missing(errors)
    dropped = DROPPED * checks.fine_share_missed() * as_missing if wide else 0
    errors *= (1 - wide) * SCALE * as_missing**WEIGHT_OF_MISSING + wide * (WIDE_SCALE + dropped)

    variance, ring_power = float(power.sum()), np.bincount(rings, power)
    field_nm = min(imager.scan_shape) * samples.calibration.scan_step_nm
    room_nm = min(
        OF_THE_WINDOW * resolved_width_nm(samples.calibration, samples.grid),
        OF_THE_FIELD * field_nm,
    )
    strain, smeared = wide * max(width_nm / room_nm, 1) ** 2, _smeared(samples, ring_power)
    at_edges = _edge_error(samples)
    final, live = (
        errors.sum() + variance * min(least + more * strain + smeared + at_edges, 1)
        for least, more in (FINAL_FLOOR, LIVE_FLOOR)
    )
    error = live if imager.live else final
    resolved = np.flatnonzero(ring_power > RESOLVED * errors)
    resolution_nm = None
    if len(resolved):
        cycles_a_step = sizes[rings == resolved[-1]].mean() * samples.band_limit / 2
        resolution_nm = float(f"{samples.calibration.scan_step_nm / cycles_a_step:.2g}")
    psnr_db, final_db = (round(10 * math.log10(span**2 / e), 1) for e in (error, final))
    quality = Quality(psnr_db=psnr_db, resolution_nm=resolution_nm)
    return PhaseVerdict(quality, final_db, error / variance, imager.live)


def _spectrum(phase: NDArray[Any], band_limit: float) -> tuple[Floats, Floats]:
    """Return the frequencies that pass, in semi-angles, and the variance at each."""
    y, x = (fft.fftfreq(side, band_limit / 2) for side in phase.shape)
    rows, columns = np.flatnonzero(np.abs(y) < 2), np.flatnonzero(np.abs(x) < 2)
    values = fft.fft(fft.fft(phase, norm="forward")[:, columns], axis=0, norm="forward")[rows]
    sizes = np.hypot(y[rows, None], x[columns])
    passed = (sizes > 0) & (sizes < 2)
    return sizes[passed], np.abs(values[passed]).astype(np.float64) ** 2


def _smeared(samples: Samples, ring_power: NDArray[Any]) -> float:
    """Return the error that lagging coils cause, as a share of the variance.

    The held-out frames are as blurred as the others, so they cannot show it.
    """
    if not (lag_frames := samples.calibration.lag_frames) or not samples.band_limit:
        return 0
    jumps = np.hypot(*behind(listed_order(samples).path, lag_frames).T)
    left, durations = approach(lag_frames)
    apart = np.outer(np.quantile(jumps, np.linspace(0.02, 0.98, 25)), left - left @ durations)
    cycles = (np.arange(len(ring_power)) + 0.5) / RINGS_A_SEMIANGLE * samples.band_limit / 2
    blur = (special.j0(2 * np.pi * cycles[:, None, None] * apart) @ durations).mean(axis=1)
    sharpened = 1 / np.maximum(blur, 0.1)
    return float(1 - (ring_power @ sharpened) ** 2 / (ring_power @ sharpened**2) / ring_power.sum())


def _edge_error(samples: Samples) -> float:
    """Return what the phase lacks of the atoms outside a region, as a share of the variance."""
    if (inside := samples.coverage.inside) is None or not samples.band_limit:
        return 0
    widths = ndimage.distance_transform_edt(inside)[inside] * min(samples.band_limit, 1)
    return float(np.mean(AT_AN_EDGE / (1 + widths / EDGE_WIDTHS) ** 2))


def _mean_power(values: NDArray[Any]) -> Floats:
    return np.asarray((values.real**2 + values.imag**2).mean(axis=0), np.float64)


def _by_ring(gains: Response, values: Floats, sizes: Floats) -> Floats:
    """Average `values`, which belong to the sampled frequencies, and return them at `sizes`."""
    rings = (gains.sizes * RINGS_A_SEMIANGLE).astype(np.intp)
    counts = np.bincount(rings)
    at, means = (
        np.bincount(rings, v)[counts > 0] / counts[counts > 0] for v in (gains.sizes, values)
    )
    return np.asarray(np.interp(sizes, at, means))


@dataclass(frozen=True, eq=False)
class _Checks:
    """The held-out frames as (frames, detectors), over the level that the phase is divided by."""

    gains: Response
    contrast: NDArray[Any]
    missed: NDArray[Any]
    shot_noise: NDArray[Any]
    """(detectors, detectors): its covariance."""

    @classmethod
    def of(
        cls,
        gains: Response,
        measured: NDArray[Any],
        predicted: NDArray[Any],
        samples: Samples,
        level: float,
    ) -> Self:
        shot_noise = gains.weights.T @ (gains.weights * samples.variance.reshape(-1, 1)) / level**2
        areas = samples.held_out_areas
        contrast, scale = measured.T - measured @ areas / len(areas), areas[:, None] ** 0.5 / level
        return cls(gains, contrast * scale, (measured - predicted).T * scale, shot_noise)

    def as_missing(self, errors: Floats) -> float:
        """Return how many times `errors`, by ring, it takes to explain what was missed."""
        gains, form = self.gains, self._form(0)
        rings = (gains.sizes * RINGS_A_SEMIANGLE).astype(np.intp)
        shares = np.pad(errors, (0, 2 * RINGS_A_SEMIANGLE))[rings] / np.bincount(rings)[rings]
        read = ((form @ gains.from_phase) * gains.from_phase.conj()).real.sum(axis=0)
        expected = float(read @ shares)
        return self._beyond_noise(self.missed, form) / expected if expected > 0 else 1

    def fine_share_missed(self) -> float:
        form = self._form(FINE_FREQUENCY)
        whole = self._beyond_noise(self.contrast, form)
        return min(self._beyond_noise(self.missed, form) / whole, 1) if whole else 0

    def _form(self, lowest: float) -> NDArray[Any]:
        """Return the quadratic form that sums a frame's power at the frequencies from `lowest`."""
        chosen = (self.gains.sizes >= lowest) & (self.gains.sizes < TELLING_FREQUENCY)
        ways = self.gains.from_phase[:, chosen]
        ways = ways / np.linalg.norm(ways, axis=0)
        return np.asarray((ways @ ways.conj().T).real)

    def _beyond_noise(self, values: NDArray[Any], form: NDArray[Any]) -> float:
        found = float(np.vdot(values @ form, values)) / len(values)
        noise = float(np.vdot(self.shot_noise, form))
        # Noise well above the whole power shows a camera whose noise is not that of counting.
        noise = noise if noise < 2.5 * found else 0
        return max(found - NOISE_MARGIN * noise, LEAST_BEYOND_NOISE * found)
