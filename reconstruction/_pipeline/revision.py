"""Put one set of images together with its report. Live and final revisions both end here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._dose import dose_map
from sparse4d._measurement import Measurement
from sparse4d._optics import Optics, wavelength_nm
from sparse4d._report import Calibration, Report
from sparse4d._settings import BUILT_IN_IMAGES, Method
from sparse4d.reconstruction._detector.calibrate import Calibrated
from sparse4d.reconstruction._device import Array, module_of, to_host
from sparse4d.reconstruction._images.imager import COMPONENTS, Imager
from sparse4d.reconstruction._trust.quality import Judge, Verdict, choose_held_out, sparsity_warning

Indices = NDArray[np.intp]
Images = dict[str, NDArray[np.float32]]

# A margin in which this many frames were to be expected, and none lies, was never reached.
_TELLING_MARGIN_FRAMES = 30
_TELLING_MARGIN_GAPS = 3


@dataclass(frozen=True, eq=False)
class Revision:
    images: Images
    """By name. NaN stands where there is no estimate."""
    report: Report
    measured: NDArray[np.bool_]
    """Which positions of the scan have a frame."""
    mean_pattern: NDArray[np.float32]
    recorded: Images
    """For each image that one frame can give: its raw values, ordered as `image[measured]`."""


def warned(report: Report, *warnings: str) -> Report:
    return report.model_copy(update={"warnings": (*warnings, *report.warnings)})


def band_limit(known: Calibration) -> float | None:
    """Return the finest detail that the probe passes, in cycles per scan step."""
    if not (known.semiangle_mrad and known.voltage_kv and known.scan_step_nm):
        return None
    return 2e-3 * known.semiangle_mrad * known.scan_step_nm / wavelength_nm(known.voltage_kv)


class Coverage:
    """The frames in use, on the rows that the scan has reached. Only those rows are recovered."""

    def __init__(
        self, measurement: Measurement, used: Indices, empty: NDArray[np.bool_], method: Method
    ) -> None:
        self.measurement, self.empty, self.method = measurement, empty, method
        self.rows = slice(*_rows_reached(measurement))
        self.shape = self.rows.stop - self.rows.start, measurement.scan_shape[1]
        self.positions = measurement.positions[used].astype(np.intp) - (self.rows.start, 0)
        self.ratio = len(used) / (self.shape[0] * self.shape[1])
        check = None if measurement.check is None else measurement.check[used]
        self.recovers = method != "none" and self.ratio < 1
        self.held_out = choose_held_out(check, len(used), 0) if self.recovers else used[:0]

    @property
    def is_raw(self) -> bool:
        """Whether the images come straight from the frames."""
        return not self.recovers and self.method in ("none", "interpolate")

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.positions, self.held_out, self.shape, self.method)

    @cached_property
    def blank(self) -> tuple[NDArray[Any], ...]:
        """The rows and columns on the whole scan where there are only empty frames."""
        marks = self.measured.copy()
        marks[tuple(self.measurement.positions[~self.empty].T)] = False
        return np.nonzero(marks)

    @cached_property
    def measured(self) -> NDArray[np.bool_]:
        marks = np.zeros(self.measurement.scan_shape, bool)
        marks[tuple(self.measurement.positions.T)] = True
        return marks

    def recorded(self, values: NDArray[Any]) -> NDArray[np.float32]:
        """Put values (n, frames) in the order of `image[measured]`, with zero for empty frames."""
        flat = np.ravel_multi_index(self.positions.T, self.shape) + self.rows.start * self.shape[1]
        places = np.flatnonzero(self.measured)
        ordered = np.zeros((len(values), len(places)), np.float32)
        ordered[:, np.searchsorted(places, flat)] = values
        return ordered

    def scattered(self, values: Array) -> Array:
        """Turn values (frames, n) into n images of the reached rows, with nothing between."""
        xp = module_of(values)
        images = xp.full((values.shape[1], *self.shape), np.nan, np.float32)
        rows, columns = xp.asarray(self.positions.T)
        images[:, rows, columns] = values.T
        return images

    def on_scan(self, images: Array) -> Array:
        """Return images (n, reached rows, columns) on the whole scan."""
        if self.shape == self.measurement.scan_shape:
            return images
        whole = module_of(images).full((len(images), *self.measurement.scan_shape), np.nan, "f4")
        whole[:, self.rows] = images
        return whole


def _rows_reached(measurement: Measurement) -> tuple[int, int]:
    rows, (height, width) = measurement.positions[:, 0], measurement.scan_shape
    start, stop = int(rows.min()), int(rows.max()) + 1
    if stated := measurement.rows_reached:
        return max(0, min(start, stated[0])), min(height, max(stop, stated[1]))
    a_row = len(rows) / (stop - start)
    margin = max(_TELLING_MARGIN_FRAMES / a_row, _TELLING_MARGIN_GAPS * np.sqrt(width / a_row))
    return start if start > margin else 0, stop if height - stop > margin else height


@dataclass(frozen=True)
class Readings:
    """What an imager's detectors read, each with the detectors along its first axis."""

    images: Array
    measured: Array
    """In each frame."""
    predicted: Array | None
    """For each held-out frame, without it."""


def detector_images(
    imager: Imager, readings: Readings, coverage: Coverage, calibrated: Calibrated
) -> tuple[dict[str, Array], Verdict]:
    """Return the detector images and the centre of mass on the whole scan, and their quality."""
    named = imager.named(coverage.on_scan(readings.images))
    verdict = Verdict()
    if readings.predicted is not None:
        reached = {name: to_host(image[coverage.rows]) for name, image in named.items()}
        measured, predicted = (
            imager.named(to_host(values)) for values in (readings.measured, readings.predicted)
        )
        noise = imager.shot_noise(calibrated.detector.mean, calibrated.detector.variance)
        verdict = coverage.judge(reached, measured, predicted, noise)
    if coverage.empty.any():
        for name, image in named.items():
            if name in COMPONENTS or coverage.method == "none":
                blank = tuple(map(module_of(image).asarray, coverage.blank))
                image[blank] = np.nan if name in COMPONENTS else 0
    return named, verdict


def recorded_values(imager: Imager, readings: Readings, coverage: Coverage) -> Images:
    named = imager.named(coverage.recorded(to_host(readings.measured)))
    return named | imager.polar(named)


def assemble(
    imager: Imager,
    readings: Readings,
    wave: Array | None,
    coverage: Coverage,
    calibrated: Calibrated,
    optics: Optics,
) -> Revision:
    measurement, known = coverage.measurement, calibrated.calibration
    named, verdict = detector_images(imager, readings, coverage, calibrated)
    made = {
        name: to_host(image).astype(np.float32, copy=False)
        for name, image in (named | imager.polar(named) | imager.derived(named, wave)).items()
    }
    for image in made.values():
        image[: coverage.rows.start] = image[coverage.rows.stop :] = np.nan
    omitted = dict(imager.detectors.omitted)
    if verdict.uncertainty is None:
        omitted["uncertainty"] = _why_not_judged(coverage)
    else:
        made["uncertainty"] = coverage.on_scan(verdict.uncertainty[None])[0]

    measured = coverage.measured
    exposed = measurement.positions if measurement.exposed is None else measurement.exposed
    made["dose"], dose_unit = dose_map(exposed, measured.shape, optics, measurement.dwell_ms)
    made["sampled"] = measured.astype(np.float32)
    images = {name: made.pop(name) for name in BUILT_IN_IMAGES if name in made} | made
    report = Report(
        method=coverage.method,
        frames_used=len(coverage.positions),
        images=tuple(images),
        units={name: imager.unit(name) for name in images} | {"dose": dose_unit},
        omitted=omitted,
        calibration=known,
        quality=verdict.quality,
        warnings=(*_warnings(coverage, verdict, known), *calibrated.warnings),
    )
    recorded = recorded_values(imager, readings, coverage)
    return Revision(images, report, measured, calibrated.detector.mean, recorded)


def _why_not_judged(coverage: Coverage) -> str:
    if not coverage.recovers:
        return "no position is recovered"
    if not len(coverage.held_out):
        return "there are too few frames to test the recovery on"
    return "no detector image has any contrast to test the recovery on"


def _warnings(coverage: Coverage, verdict: Verdict, known: Calibration) -> list[str]:
    warnings, empty = [], int(coverage.empty.sum())
    if sparse := sparsity_warning(
        verdict, len(coverage.held_out), coverage.ratio, band_limit(known)
    ):
        warnings.append(sparse)
    elif coverage.recovers and not len(coverage.held_out) and coverage.ratio < 0.5:
        warnings.append(
            f"There are too few frames ({len(coverage.positions)}) to test the recovery on, so "
            "nothing between them can be trusted. Measure at least 24."
        )
    if (band_limit(known) or 0) > 2:
        warnings.append(
            "The scan step is wider than the probe, so the phase, iCoM and charge density cannot "
            "show atoms; a lattice in them is a moiré. Use a finer step for those."
        )
    if empty:
        warnings.append(
            f"Empty frames: {empty}. They have no centre of mass, and recovery and the phase "
            "treat them as missing."
        )
    if repeated := len(coverage.empty) - empty - len(coverage.positions):
        warnings.append(f"Frames that repeat a position: {repeated}. The first at each is used.")
    return warnings
