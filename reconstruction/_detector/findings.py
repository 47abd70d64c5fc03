"""Calibrate the detector from the frames alone: its pixels, the disc and the disc's drift."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d._measurement import Measurement
from sparse4d._settings import Settings
from sparse4d.reconstruction._detector.beam import Beam, find_beam
from sparse4d.reconstruction._detector.ceiling import (
    hidden_in_bins,
    one_bit_warning,
    survey_below_ceiling,
)
from sparse4d.reconstruction._detector.counts import Pattern, PixelCorrection, reference_on_frame
from sparse4d.reconstruction._detector.descan import find_descan
from sparse4d.reconstruction._detector.linearity import nonlinearity_warning
from sparse4d.reconstruction._detector.noise import Noise, find_noise
from sparse4d.reconstruction._detector.outline import round_pattern
from sparse4d.reconstruction._detector.pixels import BadPixels, find_bad_pixels
from sparse4d.reconstruction._detector.shifts import with_shifts
from sparse4d.reconstruction._detector.survey import Survey

_ROUND_FROM_PIXELS = 4  # a smaller disc has too few pixels in each ring to fill gaps from


@dataclass(frozen=True)
class DetectorFindings:
    correction: PixelCorrection
    bad: BadPixels
    mean: Pattern
    """The mean corrected frame."""
    beam: Beam | None
    descan: NDArray[np.float64] | None
    """The drift that the data show, in sensor pixels."""
    noise: Noise
    blank: NDArray[np.bool_]
    """Which raw frames hold nothing."""
    bright: bool
    """Whether the others hold too much for that to be chance."""
    unread: NDArray[np.bool_]
    """Which hold no value at all: each pixel is not finite, or is at the `ceiling`."""
    ceiling: float
    warnings: tuple[str, ...]

    @property
    def variance(self) -> Pattern:
        """The noise of each pixel in one frame."""
        return self.noise.variance(self.mean)

    @property
    def empty(self) -> NDArray[np.bool_]:
        return self.blank & self.bright & ~self.unread


def calibrate_detector(measurement: Measurement, settings: Settings) -> DetectorFindings:
    grid, seen = measurement.grid, survey_below_ceiling(measurement, settings.saturation_counts)
    dark = reference_on_frame("dark", measurement.dark, grid)
    gain = reference_on_frame("gain", measurement.gain, grid)
    if gain is not None:
        gain = np.where(gain > 0, gain, np.float32(np.nan))  # a gain of zero marks a dead pixel
    correction = PixelCorrection(dark, gain)
    counts = correction(seen.mean[None], seen.tile_positions)[0]
    declared = None if settings.bad_pixels == "auto" else settings.bad_pixels
    if nonlinear := nonlinearity_warning(seen):
        declared = declared or ()  # the search relies on the noise of counts
    noise = find_noise(seen, counts, correction)
    bad = find_bad_pixels(seen, counts, noise, grid, declared)
    if bad.masked.all():
        raise InputError(
            "no detector pixel holds a usable value; check the frames, the dark and gain "
            "references and the saturation level"
        )
    correction = replace(correction, masked=bad.masked if bad.masked.any() else None)
    raw_tiles = np.where(
        bad.overexposed, _with_clipped(seen, seen.tile_means), seen.tile_means
    ).astype(np.float32)

    def look() -> tuple[Pattern, Pattern, Beam | None]:
        tiles = correction(raw_tiles, seen.tile_positions)
        mean, one_count = seen.average(tiles), noise.gain / len(seen.totals)
        return tiles, mean, find_beam(mean, grid, bad.masked, bad.overexposed, one_count)

    tiles, mean, beam = look()
    if beam and bad.masked.any() and (beam.radius or 0) > _ROUND_FROM_PIXELS * grid.columns.step:
        expected = round_pattern(mean, bad.masked, grid, beam.centre)
        correction = replace(correction, expected=expected)
        tiles, mean, beam = look()
    disc = beam.disc if beam else None
    descan = disc and find_descan(tiles, seen.tile_positions, seen.tile_frames, grid, disc)

    applied = {"auto": descan, "off": None}.get(str(settings.descan), np.array(settings.descan))
    if applied is not None and applied.any():
        rows, columns = measurement.scan_shape
        drift = applied / (grid.rows.step, grid.columns.step)
        correction = replace(correction, drift=drift, still_at=((rows - 1) / 2, (columns - 1) / 2))
        _, mean, beam = look()
    # If every frame is full, that is saturation, and no loss of frames.
    unread = seen.unread & (not seen.unread.all())
    stray = np.where(bad.masked | bad.overexposed, 0, seen.unusable - unread.sum())
    if seen.unusable[~bad.masked].any():
        limits = np.where(bad.overexposed, np.inf, seen.ceiling).astype(np.float32)
        correction = replace(correction, limits=limits, typical=mean)
    if grid.rows.width > 1 and bad.overexposed.any():
        correction = replace(correction, highest=seen.full)
    if beam and not bad.overexposed.any():  # a full disc, too, changes only at its edge
        beam = with_shifts(beam, measurement, correction, mean, noise.variance(mean))
    unseen = hidden_in_bins(seen, ~bad.masked, grid, settings.saturation_counts)
    unseen = unseen or one_bit_warning(seen)
    of_scale = [nonlinear] if nonlinear else _pedestal(mean)
    of_tops = [unseen] if unseen and not bad.overexposed.any() else []
    return DetectorFindings(
        correction=correction,
        bad=bad,
        mean=mean,
        beam=beam,
        descan=descan,
        noise=noise,
        blank=seen.totals == 0,
        bright=bool(np.median(seen.totals[~unread]) > 30 * noise.gain),
        unread=unread,
        ceiling=seen.ceiling,
        warnings=(*of_scale, *_warnings(bad, int(stray.sum()), seen), *of_tops),
    )


def _with_clipped(seen: Survey, means: Pattern) -> NDArray[np.float64]:
    share = seen.clipped / len(seen.totals)
    return (1 - share) * means + share * seen.full


def _warnings(bad: BadPixels, stray_values: int, seen: Survey) -> tuple[str, ...]:
    warnings = []
    if not seen.totals.any():
        warnings.append("Every frame is empty. Check that the beam reaches the detector.")
    if bad.lines.any():
        rows, columns = (int(bad.lines.all(axis=axis).sum()) for axis in (1, 0))
        warnings.append(
            f"Detector lines that are dead, unread or too bright, as in the gaps between chips: "
            f"{rows} row{'s' * (rows != 1)} and {columns} column{'s' * (columns != 1)}. "
            "They are masked, and filled in from their neighbours."
        )
    if found := int(((bad.hot | bad.dead) & ~bad.lines).sum()):
        warnings.append(
            f"Hot, dead or unread detector pixels: {found}. They are masked, and their "
            "neighbours stand in for them."
        )
    if overexposed := int(bad.overexposed.sum()):
        warnings.append(
            f"Saturated detector pixels: {overexposed}. Images that include them read too low; "
            "lower the current or the dwell time, or raise the counter depth."
        )
    if stray_values:
        warnings.append(
            f"Values that were saturated or not finite in single frames: {stray_values}. "
            "The mean pattern stands in for them."
        )
    return tuple(warnings)


def _pedestal(mean: Pattern) -> tuple[str, ...]:
    """Scattered electrons thin out towards the frame's edge. A camera's offset does not."""
    low, usual, high = np.percentile(mean, (5, 50, 99))
    if not (high > 1.2 * usual and usual > 0.15 * high and low > 0.9 * usual):
        return ()
    return (
        f"The whole pattern stands on an even level of {usual:.3g}, {100 * usual / high:.0f} % of "
        "its brightest part. That weakens the centre of mass and the phase. If it is the camera's "
        "offset, give a dark reference; if the frames are logarithms, save the counts.",
    )
