"""One point of a sweep: its work, which any process can do, and its saved outcome."""

import hashlib
import time
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sparse4d import __version__
from sparse4d._errors import InputError
from sparse4d._model import Model
from sparse4d._optics import Optics
from sparse4d._report import Report
from sparse4d._scan import Scan
from sparse4d._settings import Settings
from sparse4d.reconstruction._pipeline import analyse, warned
from sparse4d.reconstruction._pipeline.selection import select_device
from sparse4d.service._outputs.atomic import published
from sparse4d.service._sweep.source import Source, fingerprint, sample
from sparse4d.service._sweep.study import Point

FORMAT_VERSION = 1
SCORED_IMAGES = ("phase", "com_y", "com_x", "dpc", "abf", "laadf")
METHODS_VERSION = 2  # rises when the same settings give other images
_OLDER = (
    "Some settings were computed by an earlier version of sparse4d, whose methods differ. To "
    "compare like with like, delete the folder points and run the sweep again."
)
# Fields added since format version 1 enter a point's name only when set, so old sweeps resume.
_FIRST_FIELDS = {
    "Scan": "shape ratio pattern order seed dwell_ms",
    "Optics": "voltage_kv semiangle_mrad scan_step_nm detector_pixel_mrad probe_current_pa centre "
    "disc_radius_px rotation_deg flip defocus_nm",
    "Settings": "method virtual_detectors bpfa com_radius_px descan bad_pixels saturation_counts "
    "memory_mib",
    "FileOptions": "dataset scan positions axis_order recorded_factor flyback_frames skip_frames "
    "detector_first frame_shape dtype offset_bytes frame_gap_bytes",
}


@dataclass(frozen=True)
class Outcome:
    images: dict[str, NDArray[np.float32]]
    report: Report
    compute_s: float

    def save(self, path: Path) -> None:
        arrays: dict[str, Any] = {f"image.{name}": image for name, image in self.images.items()}
        arrays |= {"report": self.report.model_dump_json(), "compute_s": self.compute_s}
        with published(path) as partial, partial.open("wb") as file:
            np.savez(file, format_version=FORMAT_VERSION, methods_version=METHODS_VERSION, **arrays)

    @classmethod
    def load(cls, path: Path) -> Self | None:
        """Return None for a file that is absent or damaged: its work is simply done again."""
        try:
            with path.open("rb") as file, np.load(file) as saved:
                if saved["format_version"] != FORMAT_VERSION:
                    return None
                names = [name for name in saved.files if name.startswith("image.")]
                report = Report.model_validate_json(str(saved["report"]))
                current = saved.get("methods_version") == METHODS_VERSION
                return cls(
                    {name.removeprefix("image."): saved[name] for name in names},
                    report if current else warned(report, _OLDER),
                    float(saved["compute_s"]),
                )
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None


@dataclass(frozen=True)
class Trial:
    """All that decides a point's images."""

    source: Source
    fingerprint: str
    modified_ns: int
    scan: Scan
    factor: int
    optics: Optics
    settings: Settings

    def at(self, point: Point) -> Self:
        # Every pattern is the same once all positions are visited, so that work is done once.
        pattern = "full" if point.ratio == 1 else point.pattern
        return replace(
            self,
            scan=self.scan.model_copy(update={"ratio": point.ratio, "pattern": pattern}),
            factor=point.factor,
            settings=self.settings.model_copy(update={"method": point.method}),
        )

    @property
    def point(self) -> Point:
        return Point(self.settings.method, self.scan.pattern, self.scan.ratio, self.factor)

    @property
    def data_name(self) -> str:
        return _digest(self.fingerprint, self.modified_ns, _named(self.source.options))

    @property
    def file_name(self) -> str:
        """Differs with the data and every setting, so that a resumed sweep takes no other's."""
        models = map(_named, (self.scan, self.optics, self.settings))
        point, digest = self.point, _digest(__version__, self.data_name, *models)
        return f"{point.method}-{point.pattern}-{point.ratio:g}-{point.factor}-{digest}.npz"

    def run(self, copy: Path, device_request: str) -> Outcome:
        device, warnings = select_device(device_request)  # here, since a worker has its own GPU
        started = time.perf_counter()
        try:
            with self.source.open() as recording:
                if fingerprint(recording) != self.fingerprint:
                    raise InputError(
                        f"{self.source.path} is not the file that the sweep began with; "
                        "it must stay unchanged, at the same path on every worker"
                    )
                measurement = sample(recording, copy, self.scan, self.factor)
                # The reference has the recording's faults too, and this list was never its path.
                correct = tuple(fault for fault in self.settings.correct if fault == "lens")
                settings = self.settings.model_copy(update={"correct": correct})
                result = analyse(measurement, self.optics, settings, device=device)
        except InputError as error:
            raise InputError(f"at {self.point}: {error}") from None
        virtual = (detector.name for detector in self.settings.virtual_detectors)
        names = [name for name in (*SCORED_IMAGES, "bf", *virtual, "dose") if name in result.images]
        images = {name: result.images[name] for name in names}
        return Outcome(images, warned(result.report, *warnings), time.perf_counter() - started)


def _named(model: Model) -> str:
    first = _FIRST_FIELDS[type(model).__name__].split()
    kept = {*first, *model.model_dump(exclude_defaults=True)}
    return model.model_dump_json(include=kept)


def _digest(*inputs: object) -> str:
    return hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]
