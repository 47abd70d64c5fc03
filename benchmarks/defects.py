"""Check that recovery keeps every column and invents none.

    python -m benchmarks.defects [FILE] [--seeds N]

A drawn image with five kinds of defect is inpainted from 25 %. FILE, a full scan with its optics
and the optical axis on the sensor's middle pixel, is recovered from 6.25 % x 6.25 %.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from sparse4d import Optics, Readout, Scan, Settings
from sparse4d._scan_list import scan_list
from sparse4d.drivers._files import FileOptions, open_recording
from sparse4d.reconstruction import inpaint, reconstruct
from sparse4d.reconstruction._pipeline import analyse

SPACING = 12  # pixels between the drawn atoms


class Verdict(NamedTuple):
    columns: int
    lowest: float
    """The least and the greatest share of its true height that any column has."""
    highest: float
    invented: float
    """The most that stands where there is no column, as a share of a typical column."""
    shift_px: float
    """The root-mean-square error of the fitted positions."""


def drawn_image(side=256, seed=0, noise=0.02):
    """Return an image, the same with noise, its atoms' places, and the vacancy's place.

    A square lattice holds a vacancy, an interstitial dopant, a distortion and a screw
    dislocation. A turned grain lies to its right, and vacuum along the bottom.
    """
    rng = np.random.default_rng(seed)
    steps = np.arange(-side, 2 * side, SPACING)
    lattice = (steps[:, None] + 1j * steps).ravel() + 0.3 + 0.4j  # x + iy

    def site(x, y):
        return lattice[np.abs(lattice - side * complex(x, y)).argmin()]

    vacancy, dopant = site(0.5, 0.15), site(0.5, 0.4) + SPACING * (1 + 1j) / 2
    left = np.append(lattice[lattice != vacancy], dopant)
    offset = left - site(0.5, 0.66)
    left += 0.2 * offset * np.exp(-(np.abs(offset / (1.6 * SPACING)) ** 2))
    # Seen from the side, a screw dislocation shears the rows by half a spacing across its line.
    left += 0.25j * SPACING * (np.tanh((left.real - 0.18 * side) / SPACING) - 1)
    right, boundary = lattice * np.exp(0.5j), 0.72 * side
    atoms = np.append(left[left.real < boundary - 4], right[right.real > boundary + 4])
    atoms = atoms[(abs(atoms.real - side / 2) < side / 2 + 8) & (atoms.imag > -8)]
    atoms = atoms[atoms.imag < 0.8 * side]
    places = np.column_stack([atoms.imag, atoms.real])
    widths = rng.uniform(3, 3.5, len(atoms)) / 1.5  # at its radius an atom has fallen to a third
    down, across = np.exp(-0.5 * ((np.arange(side) - places.T[..., None]) / widths[:, None]) ** 2)
    image = (down.T * rng.uniform(0.6, 1, len(atoms))) @ across
    return image, rng.normal(image, noise), places, (vacancy.imag, vacancy.real)


def find_columns(image, radius):
    """Return the peaks that reach a fifth of a strong one's height."""
    smooth = ndimage.gaussian_filter(image - np.quantile(image, 0.1), radius / 3)
    peaks = np.argwhere(smooth == ndimage.maximum_filter(smooth, 2 * radius + 1))
    heights = smooth[tuple(peaks.T)]
    return peaks[heights > 0.2 * np.quantile(heights, 0.75)]


def fit_positions(image, columns, radius):
    """Return the centre of the Gaussian of width `radius` that each column overlaps the most."""
    offsets = np.indices((6 * radius + 1,) * 2).reshape(2, -1).T - 3 * radius
    around = columns[:, None] + offsets
    values = np.pad(np.maximum(image, 0), 3 * radius)[tuple((around + 3 * radius).T)].T
    fitted = columns.astype(float)
    for _ in range(10):
        distance = ((around - fitted[:, None]) ** 2).sum(axis=2)
        weights = values * np.exp(-2 * distance / radius**2) + 1e-30
        fitted = (weights[..., None] * around).sum(axis=1) / weights.sum(axis=1, keepdims=True)
    return fitted


def judge(image, truth, columns, radius):
    """Compare the `columns` (n, 2) that lie wholly in the field. Nothing is rescaled."""
    floor = np.quantile(truth, 0.1)
    image, truth = image - floor, truth - floor
    inner = np.zeros(truth.shape, bool)
    inner[radius:-radius, radius:-radius] = True
    whole = np.rint(columns).astype(int)
    whole = whole[((whole >= radius) & (whole < np.subtract(truth.shape, radius))).all(axis=1)]
    heights, true_heights = (ndimage.uniform_filter(a, 3)[tuple(whole.T)] for a in (image, truth))
    typical = np.median(true_heights)
    distance = spatial.KDTree(columns).query(np.indices(truth.shape).T)[0].T
    empty = inner & (distance > 1.5 * radius) & (truth < 0.15 * typical)
    shifts = fit_positions(image, whole, radius) - fit_positions(truth, whole, radius)
    shares = heights / true_heights
    rms = np.sqrt((shifts**2).sum(axis=1).mean())
    return Verdict(len(whole), shares.min(), shares.max(), image[empty].max() / typical, rms)


def row(name, verdicts, step_pm=None):
    columns, lowest, highest, invented, shift = np.array(verdicts).T
    moved = f"{shift.max() * step_pm:.1f} pm" if step_pm else f"{shift.max():.2f} px"
    print(
        f"| {name} | {columns[0]:.0f} | {lowest.min():.0%} to {highest.max():.0%} "
        f"| {invented.max():.0%} | {moved} |"
    )


def scan_rows(path, seeds):
    with open_recording(path, FileOptions()) as recording:
        shape, axis = recording.scan_shape, np.array(recording.grid.sensor) // 2
        optics = Optics(centre=tuple(axis), rotation_deg=0).over(recording.optics)
        truth = analyse(recording.measurement(), optics, Settings(method="none")).images
        results = []
        for seed in seeds:
            positions = scan_list(Scan(shape=shape, pattern="uds", seed=seed)).positions
            frames = recording.frames_at(positions)[:, ::4, ::4]
            made = reconstruct(frames, positions, shape, optics=optics, readout=Readout(factor=4))
            # A sum over a sixteenth of the pixels has other units. The phase is left as it is.
            line = np.polyfit(made.images["laadf"].ravel(), truth["laadf"].ravel(), 1)
            results.append(made.images | {"laadf": np.polyval(line, made.images["laadf"])})
    radius = round(0.045 / optics.scan_step_nm)
    for name in ("phase", "laadf"):
        columns = find_columns(truth[name], radius)
        verdicts = [judge(images[name], truth[name], columns, radius) for images in results]
        row(f"{path.stem}, {name}", verdicts, 1e3 * optics.scan_step_nm)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path, nargs="?")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    seeds = range(1, arguments.seeds + 1)
    print(f"The worst of {arguments.seeds} masks.\n")
    print("| Image | Columns | Height kept | Highest empty place | Position error, RMS |")
    print("|---|---|---|---|---|")
    truth, noisy, places, _ = drawn_image()
    masks = [np.random.default_rng(seed).random(truth.shape) < 0.25 for seed in seeds]
    row("drawn image", [judge(inpaint(noisy, mask), truth, places, 3) for mask in masks])
    if arguments.file:
        scan_rows(arguments.file, seeds)


if __name__ == "__main__":
    main()
