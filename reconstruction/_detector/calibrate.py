"""Work out the geometry from the frames, and turn them into samples."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._measurement import Measurement
from sparse4d._optics import Optics
from sparse4d._report import Calibration
from sparse4d.reconstruction._detector.coverage import Coverage
from sparse4d.reconstruction._detector.findings import DetectorFindings, calibrate_detector
from sparse4d.reconstruction._detector.frames import HELD_BYTES, FrameTable, held
from sparse4d.reconstruction._detector.geometry import CalibrationDraft
from sparse4d.reconstruction._detector.rotation import find_orientation
from sparse4d.reconstruction._detector.samples import Samples, choose_held_out, visiting_order
from sparse4d.reconstruction._detector.survey import frame_slices
from sparse4d.reconstruction._detector.weights import centre_of_mass, disc_is_cut, moment_detectors
from sparse4d.reconstruction._device import ArrayModule, to_host
from sparse4d.reconstruction._numerics.workspace import Workspace


def calibrate(
    measurement: Measurement, optics: Optics, work: Workspace
) -> tuple[DetectorFindings, CalibrationDraft, Samples]:
    """Return what the frames say about the detector, and those that the images will rest on."""
    settings, grid = work.settings, measurement.grid
    held_bytes = work.budget_bytes // 4 if settings.memory_mib else HELD_BYTES
    measurement = held(measurement, held_bytes)
    found = calibrate_detector(measurement, settings)
    draft = CalibrationDraft(optics)
    draft.enter_detector(found, grid, settings)
    samples = samples_of(measurement, found, draft.settled()[0], work.xp)
    samples = replace(samples, frames=samples.frames.load(held_bytes))
    measure_orientation(samples, draft, optics, settings.com_radius_px)
    if disc_is_cut(grid, samples.calibration):
        draft.warnings.append(
            "Part of the bright-field disc was not read, so the centre of mass and the phase "
            "understate shifts towards that side. Read a wider band, or centre the disc."
        )
    return found, draft, replace(samples, calibration=draft.settled()[0])


def samples_of(
    measurement: Measurement, found: DetectorFindings, known: Calibration, xp: ArrayModule
) -> Samples:
    coverage = Coverage(measurement, found.empty, found.unread)
    on_scan = measurement.positions[coverage.used].astype(np.intp)
    return Samples(
        frames=FrameTable(measurement.frames, coverage.used, on_scan, found.correction, xp),
        positions=coverage.positions.astype(np.float64),
        order=visiting_order(coverage),
        held_out=choose_held_out(coverage),
        coverage=coverage,
        calibration=known,
        mean=found.mean,
        variance=found.variance,
        valid=~found.bad.masked,
    )


def with_new_frames(found: DetectorFindings, measurement: Measurement) -> DetectorFindings:
    """Keep what was found in the first frames, and only look for empty ones among the rest."""
    frames, first = measurement.frames, len(found.empty)
    blank, unread = [found.blank], [found.unread]
    for part in frame_slices(frames.shape[0] - first, found.mean.size):
        fresh = frames[first + part.start : first + part.stop]
        blank.append(_are_blank(fresh, ~found.bad.masked))
        unread.append(_are_unread(fresh, found.ceiling))
    return replace(found, blank=np.concatenate(blank), unread=np.concatenate(unread))


def _are_unread(frames: NDArray[Any], ceiling: float) -> NDArray[np.bool_]:
    def is_usable(values: NDArray[Any]) -> NDArray[np.bool_]:
        return np.asarray(np.isfinite(values) & (values < np.float64(ceiling)))

    unread = ~is_usable(frames[:, 0, 0])  # which settles nearly every frame
    unread[unread] = ~is_usable(frames[unread]).any(axis=(1, 2))
    return unread


def _are_blank(frames: NDArray[Any], sound: NDArray[np.bool_]) -> NDArray[np.bool_]:
    lit = (frames != 0) & np.isfinite(frames) if frames.dtype.kind == "f" else frames
    return np.asarray(~lit.any(axis=(1, 2), where=sound))


def measure_orientation(
    samples: Samples, draft: CalibrationDraft, optics: Optics, radius_px: float | None
) -> None:
    unturned = samples.calibration.model_copy(update={"rotation_deg": None, "flip": None})
    frames, moments = samples.frames, moment_detectors(samples.grid, unturned, radius_px)
    if isinstance(moments, str):
        return
    sums = to_host(frames.measure(moments.matrix(frames.shape[1])))
    com_px = centre_of_mass(sums[:, :1], sums[:, 1:], max(samples.grid.sensor))
    found = find_orientation(com_px.astype(np.float64), samples.positions)
    draft.against_flip = None
    flip_alone = optics.flip is not None and optics.rotation_deg is None
    if flip_alone and (found is None or found.flip != optics.flip):
        draft.against_flip = found
        found = find_orientation(com_px.astype(np.float64), samples.positions, optics.flip)
    draft.orientation, draft.orientation_was_sought = found, True
