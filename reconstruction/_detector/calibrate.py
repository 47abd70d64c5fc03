"""Work out the geometry from the frames, and choose the frames that the images rest on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._measurement import Measurement
from sparse4d._optics import Optics
from sparse4d._report import Calibration
from sparse4d._settings import Settings
from sparse4d.reconstruction._detector.findings import DetectorFindings, calibrate_detector
from sparse4d.reconstruction._detector.frames import HELD_BYTES, FrameTable
from sparse4d.reconstruction._detector.geometry import Ledger
from sparse4d.reconstruction._detector.rotation import find_orientation
from sparse4d.reconstruction._detector.weights import centre_of_mass, disc_is_cut, moment_detectors
from sparse4d.reconstruction._device import ArrayModule, to_host


@dataclass(frozen=True, eq=False)
class Calibrated:
    """A measurement with all that its frames say about the instrument."""

    detector: DetectorFindings
    calibration: Calibration
    warnings: tuple[str, ...]


def calibrate(
    measurement: Measurement,
    optics: Optics,
    settings: Settings,
    xp: ArrayModule,
    held_bytes: int = HELD_BYTES,
) -> tuple[Calibrated, FrameTable]:
    """Return the calibration, and the corrected frames without repeated and empty ones."""
    found = calibrate_detector(measurement, settings)
    usable = usable_frames(measurement, found.empty)
    positions = measurement.positions[usable].astype(np.intp)
    frames = FrameTable(measurement.frames, usable, positions, found.correction, xp)
    frames = frames.load(held_bytes)

    ledger = Ledger(optics)
    ledger.enter_detector(found, measurement.grid, settings)
    unturned = ledger.calibration().model_copy(update={"rotation_deg": None, "flip": None})
    moments = moment_detectors(measurement.grid, unturned, settings.com_radius_px)
    if not isinstance(moments, str):
        sums = frames.measure(moments.matrix(frames.shape[1]))
        com_px = centre_of_mass(sums[:, :1], sums[:, 1:], max(measurement.grid.sensor))
        _enter_orientation(ledger, to_host(com_px).astype(np.float64), positions, optics)
    calibration = ledger.calibration()
    if disc_is_cut(measurement.grid, calibration):
        ledger.warnings.append(
            "Part of the bright-field disc was not read, so the centre of mass and the phase "
            "understate shifts towards that side. Read a wider band, or centre the disc."
        )
    return Calibrated(found, calibration, tuple(ledger.warnings)), frames


def usable_frames(measurement: Measurement, empty: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return the first frame at each position that is not empty, in the stack's order."""
    lit = np.flatnonzero(~empty)
    flat = np.ravel_multi_index(measurement.positions[lit].T, measurement.scan_shape)
    return lit[np.sort(np.unique(flat, return_index=True)[1])]


def _enter_orientation(
    ledger: Ledger, com_px: NDArray[Any], positions: NDArray[np.intp], optics: Optics
) -> None:
    found = find_orientation(com_px, positions)
    flip_alone = optics.flip is not None and optics.rotation_deg is None
    if flip_alone and (found is None or found.flip != optics.flip):
        if found:
            ledger.contradict_flip(found)
        found = find_orientation(com_px, positions, optics.flip)
    ledger.enter_orientation(found)
