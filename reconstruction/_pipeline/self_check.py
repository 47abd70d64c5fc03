"""Compare a GPU with the CPU on a small made-up case."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparse4d._measurement import Measurement
from sparse4d._methods import METHODS
from sparse4d._optics import Optics
from sparse4d._readout import recorded_grid
from sparse4d._settings import BpfaSettings, Settings
from sparse4d.reconstruction._device.arrays import ArrayModule, array_module, to_host
from sparse4d.reconstruction._methods.canvas import Canvas
from sparse4d.reconstruction._methods.forecast import Forecast
from sparse4d.reconstruction._numerics.workspace import Workspace
from sparse4d.reconstruction._pipeline.revision import Revision
from sparse4d.reconstruction._pipeline.stages import run_stages

IMAGES = ("phase", "com_y", "com_x", "dpc", "abf", "laadf")
# The RMS difference, as a share of an image's range. `joint` sorts patches, and rounding can
# tip a close choice, so its images agree only as well as two of its seeds do.
TOLERANCES: dict[str, float] = {"interpolate": 1e-3, "none": 1e-3, "live": 1e-3, "joint": 0.03}
QUALITY_TOLERANCE_DB = 1.0
MOST_PATCHES_ASTRAY = 0.1  # BPFA's choice among atoms can tip too
OPTICS = Optics(
    voltage_kv=100,
    semiangle_mrad=30,
    scan_step_nm=0.02,
    detector_pixel_mrad=8,
    centre=(7.2, 8.1),
    rotation_deg=0,
)
BPFA = BpfaSettings(patch=6, atoms=24)


def disagreement(device: str) -> str | None:
    """Return the first way in which `device` differs from the CPU, if there is one."""
    return next(_kernel_faults(device), None) or next(_image_faults(device), None)


def _kernel_faults(device: str) -> Iterator[str]:
    from sparse4d.reconstruction._methods.bpfa.coding import infer_codes  # Numba is slow to load

    xp, rng = array_module(device), np.random.default_rng(0)
    runs, patches, positions, count = 2, 24, 36, 72
    arguments = (
        rng.standard_normal((runs, positions, count), np.float32),
        rng.uniform(-2, 4, (runs, count)).astype(np.float32),
        rng.integers(-100, 100, (patches, positions)).clip(-1),
        3 * rng.standard_normal((runs, 100), np.float32),
        rng.standard_normal((2, patches, count), np.float32),
    )
    found, expected = to_host(infer_codes(*map(xp.asarray, arguments))), infer_codes(*arguments)
    astray = (~np.isclose(found, expected, atol=0.01)).any(axis=2).mean()
    if astray > MOST_PATCHES_ASTRAY:
        yield f"its BPFA kernel differs from the CPU's on {astray:.0%} of the patches"


def _image_faults(device: str) -> Iterator[str]:
    for way, tolerance in TOLERANCES.items():
        found, expected = (_revision(way, xp) for xp in (array_module(device), np))
        for name in IMAGES:
            difference = found.images[name] - expected.images[name]
            error = np.sqrt(np.mean(difference**2)) / np.ptp(expected.images[name])
            if not error <= tolerance:
                yield f"its {name} by {way} differs from the CPU's by {error:.1%} of the range"
        for name, quality in expected.report.quality.items():
            theirs = found.report.quality.get(name)
            if not (theirs and abs(theirs.psnr_db - quality.psnr_db) <= QUALITY_TOLERANCE_DB):
                yield f"its quality figure of {name} by {way} differs from the CPU's"


def _revision(way: str, xp: ArrayModule) -> Revision:
    scan, work = small_scan(), Workspace(Settings(), xp)
    if way in METHODS:
        work = Workspace(Settings(method=way, bpfa=BPFA), xp)
        scan = scan if METHODS[way].recovers else small_scan((14, 18), ratio=1)  # exact WDD
        return run_stages(scan, OPTICS, work).revision
    # As during a scan: two revisions, and the forecast on which a stop rule acts.
    first, canvas = (
        replace(scan, frames=scan.frames[:200], positions=scan.positions[:200]),
        Canvas(),
    )
    stages = run_stages(first, OPTICS, work, stand_in=canvas.recover)
    stages = run_stages(scan, OPTICS, work, stand_in=canvas.recover, earlier=stages)
    return run_stages(
        scan, OPTICS, work, stand_in=lambda samples, _: Forecast(samples, canvas, 0), earlier=stages
    ).revision


def small_scan(shape: tuple[int, int] = (24, 32), ratio: float = 0.4) -> Measurement:
    """Return frames of a disc that a lattice deflects, dims and scatters from."""
    rng = np.random.default_rng(0)
    positions = np.argwhere(rng.random(shape) < ratio).astype(np.int32)
    down, across = (2 * np.pi * positions.T / [[11], [13]])[..., None, None]
    rows, columns = np.ogrid[:15, :17]
    radius = np.hypot(rows - 7.2 + 0.3 * np.sin(down), columns - 8.1 + 0.3 * np.sin(across))
    disc, column = np.clip(4.25 - radius, 0, 1), (2 + np.cos(down) + np.cos(across)) / 4
    tilt = 0.05 * ((rows - 7.2) * np.sin(down) + (columns - 8.1) * np.sin(across))
    counts = 2000 * disc * (1 - 0.2 * column - tilt) + 200 * column * (1 - disc)
    frames = rng.poisson(counts).astype(np.uint16)
    return Measurement(frames, positions, shape, recorded_grid((15, 17)))
