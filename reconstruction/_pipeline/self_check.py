"""Compare a GPU with the CPU on a small made-up case."""

from collections.abc import Iterator

import numpy as np

from sparse4d._measurement import Measurement
from sparse4d._optics import Optics
from sparse4d._readout import recorded_grid
from sparse4d._settings import BpfaSettings, Settings
from sparse4d.reconstruction._device.arrays import array_module, to_host
from sparse4d.reconstruction._methods.inpainting.coding import infer_codes
from sparse4d.reconstruction._numerics.workspace import Workspace
from sparse4d.reconstruction._pipeline.stages import run_stages

IMAGES = ("phase", "com_y", "com_x", "dpc", "abf", "laadf")
# The RMS difference, as a share of an image's range. BPFA chooses among atoms, and rounding can
# tip a close choice, so its images agree only as well as two of its seeds do.
TOLERANCES: dict[str, float] = {"interpolate": 1e-3, "joint": 0.03}
MOST_PATCHES_ASTRAY = 0.1  # for the same reason
OPTICS = Optics(
    voltage_kv=100,
    semiangle_mrad=30,
    scan_step_nm=0.02,
    detector_pixel_mrad=8,
    centre=(7.2, 8.1),
    rotation_deg=0,
)
BPFA = BpfaSettings(patch=6, atoms=24, batch_size=64, epochs=2)


def disagreement(device: str) -> str | None:
    """Return the first way in which `device` differs from the CPU, if there is one."""
    return next(_kernel_faults(device), None) or next(_image_faults(device), None)


def _kernel_faults(device: str) -> Iterator[str]:
    xp, rng = array_module(device), np.random.default_rng(0)
    patches, positions, count = 48, 36, 72
    for channels in (1, 4):
        arguments = (
            rng.standard_normal((positions, channels, count), np.float32),
            rng.uniform(-2, 4, count).astype(np.float32),
            rng.integers(-100, 100, (patches, positions)).clip(-1),
            3 * rng.standard_normal((100, channels), np.float32),
            rng.standard_normal((patches, count), np.float32),
        )
        expected = np.hstack(infer_codes(*arguments))
        found = np.hstack([to_host(codes) for codes in infer_codes(*map(xp.asarray, arguments))])
        astray = int((~np.isclose(found, expected, atol=0.01)).any(axis=1).sum())
        if astray > MOST_PATCHES_ASTRAY * patches:
            yield f"its BPFA kernel differs from the CPU's on {astray} of {patches} patches"


def _image_faults(device: str) -> Iterator[str]:
    measurement = small_scan()
    for method, tolerance in TOLERANCES.items():
        settings = Settings(method=method, bpfa=BPFA)
        found, expected = (
            run_stages(measurement, OPTICS, Workspace(settings, xp)).revision.images
            for xp in (array_module(device), np)
        )
        for name in IMAGES:
            difference = found[name] - expected[name]
            error = np.sqrt(np.mean(difference**2)) / np.ptp(expected[name])
            if not error <= tolerance:
                yield f"its {name} by {method} differs from the CPU's by {error:.1%} of the range"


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
