"""Simulated specimens with a known projected potential, for `benchmarks.multislice`.

They share no code with the fit: abTEM propagates the waves, through three frozen-phonon states,
each at its own focus. A finite source, and a detector that blurs and has a long tail, follow. The
specimen fills a periodic box, and the frames are band-limited in the probe's position, so those
on a coarse grid give all others exactly. Making one takes minutes, 5 GB, and 0.5 GiB of disk.
Lengths are ångströms.
"""

from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np
from scipy import fft, ndimage

from sparse4d._lens import probe_phase
from sparse4d._optics import wavelength_nm

CACHE = Path.home() / ".cache/sparse4d-benchmarks"
SENSOR, GRID, NODES = 128, 256, 128  # a side: pixels of 1 mrad, samples of the box, positions
SCALE = 1e3  # keeps a pixel's share of the beam well inside float16's range
SOURCE_SIGMA_A, VIBRATION_A = 0.25, 0.08
FOCAL_SPREAD = ((-15, 1 / 6), (0, 2 / 3), (15, 1 / 6))  # offsets and weights


@dataclass(frozen=True)
class Setting:
    lens: str
    voltage_kv: float
    semiangle_mrad: float
    step_a: float
    focus_a: float
    """Below the entrance face, before the lens's `terms`."""
    terms: dict = field(default_factory=dict)

    @property
    def box_a(self):
        """The width that makes one reciprocal pixel 1 mrad."""
        return 1e4 * wavelength_nm(self.voltage_kv)

    def phase(self, angles_mrad, offset_a=0):
        """Return the probe's phase at the angles x + iy, with its focus `offset_a` lower."""
        defocus_nm = self.terms.get("10", (0, 0))[0] + (self.focus_a + offset_a) / 10
        terms = self.terms | {"10": (defocus_nm, 0)}
        return probe_phase(terms, angles_mrad, wavelength_nm(self.voltage_kv))


SETTINGS = {
    "grains": Setting("tuned", 100, 30, 0.108, 10),
    "zeolite": Setting("defocused", 80, 20, 0.2, 14, {"10": (-20, 0), "12": (1.5, -40)}),
}


def grains(width, rng):
    """Two grains of Y5Si3 with a strain field, three emptied columns and three doped ones."""
    from ase.spacegroup import crystal

    sites = [(1 / 3, 2 / 3, 0), (0.2417, 0, 0.25), (0.6065, 0, 0.25)]
    cell = [8.4096, 8.4096, 6.3437, 90, 90, 120]
    unit, turn = crystal(["Y", "Y", "Si"], sites, spacegroup=193, cellpar=cell), rng.uniform(0, 60)
    left, right = _filled(unit, width, turn), _filled(unit, width, turn + 23)
    atoms = left[left.positions[:, 0] < 0.58 * width - 0.6]
    atoms += right[right.positions[:, 0] > 0.58 * width + 0.6]
    xy = atoms.positions[:, :2]
    offset = xy - (0.35 * width, 0.4 * width)
    xy += 0.2 * offset * np.exp(-(offset**2).sum(axis=1, keepdims=True) / 30)
    inner = np.flatnonzero((np.abs(xy / width - 0.5) < 0.3).all(axis=1))
    gone = np.zeros(len(atoms), bool)
    for index, pick in enumerate(rng.choice(inner, 6, replace=False)):
        column = np.linalg.norm(xy - xy[pick], axis=1) < 0.4
        if index % 2:
            atoms.numbers[column] = 79
        else:
            gone |= column
    return _roughened(atoms[~gone], width, rng, 0.25)


def zeolite(width, rng):
    """Sodalite cages."""
    from ase.spacegroup import crystal

    sites = [(0.25, 0.5, 0), (0.1474, 0.1474, 0.4399)]
    unit = crystal(["Si", "O"], sites, spacegroup=217, cellpar=[8.83] * 3 + [90] * 3)
    return _roughened(_filled(unit, width, rng.uniform(0, 90)), width, rng, 0.1)


def _filled(unit, width, degrees):
    count = int(3 * width / min(unit.cell.lengths()[:2])) + 2
    atoms = unit * (count, count, 3)
    atoms.positions[:, :2] -= (unit.cell[0] + unit.cell[1])[:2] * (count // 2)
    atoms.rotate(degrees, "z")
    atoms.positions[:, :2] += width / 2
    return atoms[((atoms.positions[:, :2] >= 0) & (atoms.positions[:, :2] < width)).all(axis=1)]


def _roughened(atoms, width, rng, carbon_per_a2):
    """Add static disorder and surface carbon, so that nothing is exactly periodic."""
    from ase import Atoms

    atoms.positions += rng.normal(0, 0.04, atoms.positions.shape)
    count, top = int(carbon_per_a2 * width**2), atoms.positions[:, 2].max()
    atoms += Atoms(f"C{count}", rng.uniform((0, 0, top + 1), (width, width, top + 4), (count, 3)))
    atoms.positions[:, 2] -= atoms.positions[:, 2].min() - 0.5
    atoms.set_cell([width, width, atoms.positions[:, 2].max() + 0.5])
    atoms.pbc = True
    atoms.wrap()
    return atoms


def simulate(name, path):
    import abtem

    setting, rng = SETTINGS[name], np.random.default_rng(5)
    atoms = {"grains": grains, "zeolite": zeolite}[name](setting.box_a, rng)
    volts, projected = 1e3 * setting.voltage_kv, 0
    means = np.zeros((SENSOR**2, NODES, NODES), np.float32)
    for offset_a, weight in FOCAL_SPREAD:
        shaken = atoms.copy()
        shaken.positions += rng.normal(0, VIBRATION_A, shaken.positions.shape)
        shaken.wrap()
        potential = abtem.Potential(shaken, gpts=GRID, slice_thickness=4).build(lazy=False)
        projected += weight * potential.array.sum(axis=0).T * abtem.core.energy.energy2sigma(volts)
        built = abtem.SMatrix(
            energy=volts,
            semiangle_cutoff=setting.semiangle_mrad,
            potential=potential,
            downsample=False,
        ).build(lazy=False)
        _add_frames(means, weight, built, setting, offset_a)
    core, tail = (ndimage.gaussian_filter1d(np.eye(SENSOR, dtype="f4"), s) for s in (0.7, 6))
    with h5py.File(partial := path.with_suffix(".part"), "w") as file:
        file["projected_phase"] = projected
        data = file.create_dataset(f"lenses/{setting.lens}", (NODES, NODES, SENSOR, SENSOR), "f2")
        for row in range(NODES):
            line = np.ascontiguousarray(means[:, row].T).reshape(NODES, SENSOR, SENSOR)
            data[row] = SCALE * (0.95 * core @ line @ core + 0.05 * tail @ line @ tail)
    partial.rename(path)


def _add_frames(means, weight, built, setting, offset_a):
    """Add each pixel's intensity as the probe crosses the box. abTEM's arrays are (x, y)."""
    x, y = np.rint(np.asarray(built.wave_vectors) * setting.box_a).astype(int).T
    aperture = np.clip(setting.semiangle_mrad + 0.5 - np.hypot(x, y), 0, 1) ** 0.5
    kept = np.ix_(*[np.arange(SENSOR) - SENSOR // 2] * 2)
    beams = np.array([fft.fft2(wave.T)[kept].ravel() for wave in built.array])
    beams *= (aperture * np.exp(1j * setting.phase(x + 1j * y, offset_a)))[:, None]
    beams *= weight**0.5 / np.sqrt(np.square(np.abs(beams), dtype=float).sum())
    for start in range(0, SENSOR**2, 512):
        spectra = np.zeros((512, NODES, NODES), np.complex64)
        spectra[:, y, x] = beams[:, start : start + 512].T
        means[start : start + 512] += np.abs(fft.fft2(spectra, workers=-1)) ** 2


class Specimen:
    """One that is kept in `cache`, scanned on a centred grid."""

    def __init__(self, name, cache):
        self.setting, self._path = SETTINGS[name], cache / f"microscope-{name}.h5"
        if not self._path.exists():
            cache.mkdir(parents=True, exist_ok=True)
            simulate(name, self._path)
        self.shape = (min(256, int(0.96 * self.setting.box_a / self.setting.step_a)),) * 2

    def expose(self, positions, electrons, rng, factor=1, binning=1):
        """Return the counts at `positions`, on every `factor`-th pixel or on binned ones."""
        with h5py.File(self._path) as file:
            rows = (row[:, ::factor, ::factor] for row in file[f"lenses/{self.setting.lens}"])
            side = SENSOR // factor // binning
            binned = (NODES, side, binning, side, binning)
            means = np.array([row.astype("f4").reshape(binned).sum(axis=(2, 4)) for row in rows])
        down, across = (self._weights(along) for along in self._in_box(positions).T)
        weights = (down[:, :, None] * across[:, None]).reshape(len(down), -1)
        frames = (weights @ means.reshape(NODES**2, -1)).clip(0) * (electrons / SCALE)
        return rng.poisson(frames).astype(np.uint16).reshape(-1, side, side)

    def projected_phase(self):
        with h5py.File(self._path) as file:
            phase = file["projected_phase"][:]
        samples = self._in_box(np.indices(self.shape)) * GRID / self.setting.box_a
        return ndimage.map_coordinates(phase, samples, mode="grid-wrap")

    def _in_box(self, positions):
        return self.setting.box_a / 2 + (positions - self.shape[0] / 2) * self.setting.step_a

    def _weights(self, where_a):
        """Return those of the nodes for a probe at each place, spread over the source."""
        cycles = fft.rfftfreq(NODES, self.setting.box_a / NODES)
        spread = 2 * (np.pi * SOURCE_SIGMA_A * cycles) ** 2
        ramps = np.exp(-2j * np.pi * np.outer(where_a, cycles) - spread)
        return fft.irfft(ramps, NODES).astype(np.float32)
