"""The slow work. It runs in threads of its own, reads the store, and writes only drafts."""

import contextlib
import threading
import zipfile
from collections import OrderedDict
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sparse4d._api import Stop
from sparse4d._errors import InputError
from sparse4d._measurement import Measurement
from sparse4d._methods import METHODS
from sparse4d._scan import Scan
from sparse4d._scan_list import scan_list
from sparse4d.service._config import Config
from sparse4d.service._logging import log
from sparse4d.service._refusal import Refusal
from sparse4d.service._store.files import publish, sync_file
from sparse4d.service._store.images import MEAN_PATTERN, MEASURED, MODEL, RECORDED, write_arrays
from sparse4d.service._store.layout import AcquisitionFolder, Store
from sparse4d.service._store.records import Setup
from sparse4d.service._store.stored import (
    exposure_warnings,
    provenance,
    read_measurement,
    with_references,
)
from sparse4d.service._worker.jobs import Draft, Job, recovery_of

if TYPE_CHECKING:
    from sparse4d.reconstruction import Reconstruction
    from sparse4d.reconstruction._pipeline import Live, Revision

_KEPT_RECONSTRUCTIONS = 2
_CACHE_KEY = "made_from"


class Reconstructor:
    """The numerics are imported in `warm_up`, so that a restarted worker takes frames at once."""

    def __init__(self, config: Config, resources: contextlib.ExitStack) -> None:
        self._config, self._store, self._resources = config, Store(config.data_dir), resources
        self.device = "cpu"
        self._executor: Executor | None = None
        self._warnings: tuple[str, ...] = ()
        self._kept: OrderedDict[tuple[str, str], Reconstruction] = OrderedDict()
        self._lock = threading.Lock()

    def warm_up(self) -> None:
        from sparse4d.reconstruction._cluster import cluster
        from sparse4d.reconstruction._pipeline import warm_up
        from sparse4d.reconstruction._pipeline.selection import select_device

        self.device, warnings = select_device(self._config.device)
        self._warnings = tuple(warnings)
        for warning in warnings:
            log.warning(warning)
        self._executor = self._resources.enter_context(cluster(self._config.scheduler))
        warm_up(self.device)
        scan_list(Scan(shape=(16, 16)))

    def new_live(self, job: Job) -> "Live":
        from sparse4d.reconstruction._pipeline import Live

        return Live(job.made_by.optics, job.made_by.settings, device=self.device)

    def live(
        self, live: "Live", folder: AcquisitionFolder, measurement: Measurement, stop: Stop | None
    ) -> Draft:
        result = live.update(with_references(folder, measurement))
        reached = bool(stop and stop.psnr_db and live.reached(stop.image, stop.psnr_db))
        return replace(self._draft(result, len(measurement.positions)), good_enough=reached)

    def final(self, folder: AcquisitionFolder, setup: Setup, job: Job) -> Draft | None:
        result = self._reconstruction(folder, setup, job, cache=setup.passes == 1)
        if result is None:
            return None
        draft = self._draft(result, len(result.measurement.positions))
        sync_file(draft.path)  # here, so that the main thread does not wait for it
        return draft

    def pattern(
        self, folder: AcquisitionFolder, setup: Setup, job: Job, position: tuple[int, int]
    ) -> tuple[str, bool]:
        result = self._required(folder, setup, job)
        path = self._store.scratch_file(".npy")
        np.save(path, result.pattern(*position), allow_pickle=False)
        return path.name, bool(result.measured[position])

    def cube(self, folder: AcquisitionFolder, setup: Setup, job: Job) -> str:
        from sparse4d.reconstruction._pipeline import as_one_cube, warned
        from sparse4d.service._outputs.cube import write_cube

        path, origin = self._store.scratch_file(), provenance(setup, job.made_by, job.pass_number)
        result = as_one_cube(self._required(folder, setup, job))
        report = warned(result.report, *exposure_warnings(folder, setup))
        write_cube(path, replace(result, report=report), origin)
        return path.name

    def forget(self, acquisition_id: str) -> None:
        with self._lock:
            for key in [key for key in self._kept if key[0] == acquisition_id]:
                del self._kept[key]

    def _required(self, folder: AcquisitionFolder, setup: Setup, job: Job) -> "Reconstruction":
        if (result := self._reconstruction(folder, setup, job, cache=False)) is None:
            raise Refusal(404, "no frame of this pass is stored")
        return result

    def _reconstruction(
        self, folder: AcquisitionFolder, setup: Setup, job: Job, *, cache: bool
    ) -> "Reconstruction | None":
        """Take it from memory, or from the cached recovery, or else from the frames."""
        journal, made_by = folder.journal(job.pass_number), job.made_by
        if not journal.exists():
            return None
        # A journal only grows, so its size says which frames it holds.
        made_from = f"{job.pass_number} {journal.stat().st_size} {recovery_of(made_by)}"
        with self._lock:
            result = self._kept.pop((setup.id, made_from), None)
        if result is None:
            measurement = read_measurement(folder, setup, job.pass_number)
            if not len(measurement.positions):
                return None
            path = folder.recovery_cache(job.pass_number)
            if fitted := METHODS[made_by.settings.method].model_based:
                path = folder.saved_fit(job.pass_number, recovery_of(made_by))
            result = self._restored(path, made_from, measurement, job)
            if result is None:
                result = self._analyse(measurement, job)
                if cache or fitted:
                    self._cache(path, made_from, result, durable=fitted)
        with self._lock:
            self._kept[setup.id, made_from] = result
            while len(self._kept) > _KEPT_RECONSTRUCTIONS:
                self._kept.popitem(last=False)
        if result.settings.virtual_detectors == made_by.settings.virtual_detectors:
            return result
        return result.with_virtual_detectors(made_by.settings.virtual_detectors)

    def _analyse(self, measurement: Measurement, job: Job, state: Any = None) -> "Reconstruction":
        from sparse4d.reconstruction._pipeline import analyse
        from sparse4d.reconstruction._pipeline.revision import made_on

        def show(revision: "Revision") -> None:
            with contextlib.suppress(OSError):  # a full disk must not end the fit
                assert job.preview is not None
                revision = made_on(revision, self.device, ())
                job.preview.put(self._draft(revision, len(measurement.positions)))

        return analyse(
            measurement,
            job.made_by.optics,
            job.made_by.settings,
            device=self.device,
            executor=self._executor,
            progress=job.report_progress,
            state=state,
            show=None if job.preview is None else show,
        )

    def _restored(
        self, path: Path, made_from: str, measurement: Measurement, job: Job
    ) -> "Reconstruction | None":
        try:
            with np.load(path, allow_pickle=False) as file:
                if str(file[_CACHE_KEY]) != made_from:
                    return None
                state = {name: file[name] for name in file.files if name != _CACHE_KEY}
            return self._analyse(measurement, job, state)
        except (OSError, InputError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None  # it is only a cache

    def _cache(
        self, path: Path, made_from: str, result: "Reconstruction", *, durable: bool
    ) -> None:
        if state := result.state():
            draft = self._store.scratch_file(".npz")
            with contextlib.suppress(OSError):
                write_arrays(draft, {**state, _CACHE_KEY: np.array(made_from)})
                publish(draft, path, durable=durable)
            draft.unlink(missing_ok=True)

    def _draft(self, result: "Revision", frames: int) -> Draft:
        path = self._store.scratch_file(".npz")
        extras: dict[str, Any] = {MEAN_PATTERN: result.mean_pattern, MEASURED: result.measured}
        extras |= {RECORDED + name: values for name, values in result.recorded.items()}
        extras |= {MODEL + name: values for name, values in result._model.items()}
        try:
            write_arrays(path, {**result.images, **extras})
        except OSError:
            path.unlink(missing_ok=True)
            raise
        warnings = (*self._warnings, *result.report.warnings)
        return Draft(path, result.report.model_copy(update={"warnings": warnings}), frames)
