"""Images while the scan runs: the detectors read each frame once, and the gaps are interpolated."""

from sparse4d._measurement import Measurement
from sparse4d._methods import METHODS
from sparse4d._optics import Optics
from sparse4d._settings import Settings
from sparse4d.reconstruction._device import ArrayModule, run_on
from sparse4d.reconstruction._methods import none
from sparse4d.reconstruction._methods.canvas import Canvas, Painted
from sparse4d.reconstruction._methods.forecast import LATER_GAIN_DB, MOST_GAIN_DB, Forecast
from sparse4d.reconstruction._numerics.workspace import Workspace
from sparse4d.reconstruction._pipeline.revision import Revision, made_on
from sparse4d.reconstruction._pipeline.stages import Recover, Stages, run_stages

RECALIBRATION_GROWTH = 2
FEWEST_CHECKS_TO_STOP = 32
SCATTER_DB = 8.0  # of a quality figure, times the root of the number of checks


class Live:
    """Follows one pass. Its frames must only ever grow, and keep their order."""

    def __init__(self, optics: Optics, settings: Settings, *, device: str = "cpu") -> None:
        self._optics, self._settings, self._device = optics, settings, device
        self._method, self._canvas, self._calibrated_on = METHODS[settings.method], Canvas(), 0
        self._newest: Stages | None = None

    def update(self, measurement: Measurement) -> Revision:
        count = len(measurement.positions)
        if self._newest is None or count >= RECALIBRATION_GROWTH * self._calibrated_on:
            self._newest, self._canvas, self._calibrated_on = None, Canvas(), count
        stand_in = self._canvas.recover if self._method.recovers else none.recover
        self._newest, device, warnings = self._run(measurement, stand_in)
        return made_on(self._newest.revision, device, warnings)

    def reached(self, image: str, psnr_db: float) -> bool:
        """Whether the final `image` from the newest update's frames should be this good."""
        if self._newest is None:
            return False
        samples, quality = self._newest.samples, self._newest.revision.report.quality.get(image)
        if quality is None or len(samples.held_out) < FEWEST_CHECKS_TO_STOP:
            return False
        if quality.psnr_db < psnr_db - MOST_GAIN_DB:
            return False
        kind = Forecast if self._method.forecast else Painted
        foreseen = self._run(samples.coverage.measurement, lambda s, _: kind(s, self._canvas, 0))[0]
        expected_db = foreseen.revision.report.quality[image].psnr_db
        if image == "phase" and foreseen.verdict.phase:
            expected_db = foreseen.verdict.phase.final_psnr_db
        if self._method.forecast:  # where its first stage gains, the later ones gain some more
            expected_db += min(max(expected_db - quality.psnr_db, 0) / 3, LATER_GAIN_DB)
        return bool(expected_db - SCATTER_DB / len(samples.held_out) ** 0.5 >= psnr_db)

    def _run(
        self, measurement: Measurement, stand_in: Recover
    ) -> tuple[Stages, str, tuple[str, ...]]:
        def work(xp: ArrayModule) -> Stages:
            lent, earlier = Workspace(self._settings, xp), self._newest
            return run_stages(measurement, self._optics, lent, stand_in=stand_in, earlier=earlier)

        return run_on(self._device, work)
