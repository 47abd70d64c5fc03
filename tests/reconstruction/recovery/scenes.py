"""Small scans whose truth is known."""

from functools import partial

import numpy as np
from scipy import ndimage

from sparse4d import BpfaSettings, Scan, Settings
from sparse4d._measurement import Measurement
from sparse4d._methods import METHODS
from sparse4d._optics import wavelength_nm
from sparse4d._readout import recorded_grid
from sparse4d._report import Calibration
from sparse4d._scan_list import scan_list
from sparse4d.reconstruction._detector.counts import PixelCorrection
from sparse4d.reconstruction._detector.coverage import Coverage
from sparse4d.reconstruction._detector.frames import FrameTable
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._methods import method as methods
from sparse4d.reconstruction._numerics.slices import no_progress
from sparse4d.reconstruction._numerics.threads import single_threaded_blas
from sparse4d.reconstruction._numerics.workspace import Workspace
from sparse4d.reconstruction._pipeline.final import on_workers

PIXELS = 48


def cube(shape, kind="lattice", counts=200, step=1):
    """Return mean counts (rows, columns, pixels) that follow a specimen and its slopes."""
    rng, padded = np.random.default_rng(3), (shape[0] + 24, shape[1] + 24)
    y, x = step * np.indices(padded)
    specimen = {
        "lattice": np.exp(np.cos(0.41 * y + 0.13 * x) + np.cos(0.47 * x - 0.11 * y)),
        "amorphous": ndimage.gaussian_filter(rng.standard_normal(padded), 2),
        "vacuum": np.zeros(padded),
    }[kind]
    slopes = np.gradient(specimen)
    fields = np.stack([specimen, *slopes, *np.gradient(slopes[0]), np.gradient(slopes[1])[1]], -1)
    fields = fields[12:-12, 12:-12] / (fields.std(axis=(0, 1)) + 1e-30)
    response = 0.15 * rng.standard_normal((6, PIXELS))
    return counts * np.exp(fields @ response) * np.geomspace(1, 0.05, PIXELS)


def sampled(truth, ratio, pattern="uds", seed=1):
    """Return the first three arguments of `recover`."""
    shape = truth.shape[:2]
    positions = scan_list(Scan(shape=shape, ratio=ratio, pattern=pattern, seed=seed)).positions
    frames = np.random.default_rng(seed).poisson(truth[tuple(positions.T)]).astype(np.uint16)
    return frames, positions, shape


class Recovery:
    """A method's result on plain frames (n, pixels), with no detector stage before it."""

    def __init__(self, method, samples, work, state=None):
        self.method, self.samples = METHODS[method], samples
        with single_threaded_blas():
            self.result = methods.recover(self.method, samples, work, state)
        self.patterns, self.sampled = self.result.patterns, samples.coverage.measured
        self.learned = self.result.learned

    def project(self, weights):
        return self.result.project(weights.astype("f4"), self.samples.frames.measure(weights))

    def predict_held_out(self, weights):
        measured = self.samples.frames.measure(weights)
        return self.result.predict_held_out(weights.astype("f4"), measured)

    def state(self):
        return methods.saved_state(self.method, self.samples, self.result)


def samples_of(frames, positions, shape, held_out=(), valid=True, band_limit=None, asked=None):
    """Real-valued `positions` need those that were `asked`, unless each rounds to its own."""
    stack = np.asarray(frames)[:, None]
    asked = np.round(positions if asked is None else asked).astype(np.intp)
    measurement = Measurement(
        stack, asked, shape, recorded_grid(stack.shape[1:]), rows_reached=(0, shape[0])
    )
    coverage, mean = Coverage(measurement, np.zeros(len(stack), bool)), stack.mean(axis=0)
    step_nm = band_limit and band_limit * wavelength_nm(100) / 0.06
    return Samples(
        frames=FrameTable(stack, coverage.used, asked, PixelCorrection()),
        positions=np.asarray(positions, float),
        order=None,
        held_out=np.asarray(held_out, np.intp),
        coverage=coverage,
        calibration=Calibration(voltage_kv=100, semiangle_mrad=30, scan_step_nm=step_nm),
        mean=mean,
        variance=mean,
        valid=np.broadcast_to(valid, mean.shape),
    )


def recover(
    frames,
    positions,
    shape,
    method="joint",
    *,
    settings=None,
    favoured=None,
    executor=None,
    progress=no_progress,
    state=None,
    **options,
):
    chosen = Settings(method=method, bpfa=settings or BpfaSettings())
    cluster = executor and partial(on_workers, executor, "cpu")
    work = Workspace(chosen, np, progress, cluster, lambda: favoured)
    return Recovery(method, samples_of(frames, positions, shape, **options), work, state)


def whole(recovery):
    """Return the recovered cube."""
    return np.moveaxis(recovery.project(np.eye(recovery.samples.frames.shape[1])), 0, -1)


def snr_db(estimate, truth):
    return 10 * np.log10(truth.var(axis=(0, 1)).mean() / np.mean((estimate - truth) ** 2))
