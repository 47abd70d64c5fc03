"""Find the direct beam in a mean pattern, and say how far its geometry can be believed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, spatial

from sparse4d._readout import PixelGrid
from sparse4d.reconstruction._detector.disc import (
    Disc,
    find_disc,
    fit_disc,
    larger_disc,
    rough_disc,
    tamed,
)
from sparse4d.reconstruction._detector.outline import (
    find_outline,
    is_elliptical,
    offsets_px,
    point_of_symmetry,
    radial_profile,
)

Mask = NDArray[np.bool_]

TELLING_COUNTS = 20  # in a pixel of the disc, over all frames; below it noise looks like holes
LEAST_SYMMETRY = 0.75
MOST_ELONGATION = 0.025
SMALLEST_DISC_PIXELS = 1.5


@dataclass(frozen=True)
class Beam:
    """In sensor pixels."""

    centre: tuple[float, float]
    radius: float | None
    disc: Disc | None = None
    """The fit, if the beam is a disc with an edge."""
    centre_is_sure: bool = True
    radius_is_sure: bool = True
    warning: str = ""
    asks_for: tuple[str, ...] = ()
    """The warning is needless once these are declared."""
    reach: float | None = None
    """The radius that holds it wherever it is, if a field moves it as a whole."""


def find_beam(
    pattern: NDArray[Any], grid: PixelGrid, masked: Mask, saturated: Mask, one_count: float
) -> Beam | None:
    """`pattern` has its `masked` pixels filled in. `one_count` is one electron's share of it."""
    start = rough_disc(pattern, grid)
    if start is None:
        return None
    seen = _Pattern(pattern, grid, masked, saturated, start)
    disc = find_disc(seen.sound, grid, start)
    if start.height < TELLING_COUNTS * one_count:
        return disc and _of_disc(disc)
    beam = (
        (disc and seen.plain_disc(disc)) or seen.uneven_aperture() or seen.spot() or seen.hidden()
    )
    if beam is None and disc:
        return Beam(disc[:2], disc.radius, disc, False, False, _ODD)
    return seen.beside_a_larger(beam) if beam and beam.centre_is_sure else beam


def _of_disc(disc: Disc) -> Beam:
    return Beam((disc.row, disc.column), disc.radius, disc)


def _misshapen(beam: Beam) -> Beam:
    """A disc that is cut, or two that overlap, have no centre where an oval's would be."""
    return replace(beam, centre_is_sure=False, radius_is_sure=False, warning=_ODD, asks_for=_BOTH)


def _border(pattern: NDArray[Any]) -> NDArray[Any]:
    return np.concatenate([pattern[0], pattern[-1], pattern[:, 0], pattern[:, -1]])


@dataclass(frozen=True, eq=False)
class _Pattern:
    values: NDArray[Any]
    grid: PixelGrid
    masked: Mask
    saturated: Mask
    start: Disc
    """The brightest patch."""

    @property
    def pitch(self) -> int:
        return max(self.grid.rows.step, self.grid.columns.step)

    @cached_property
    def sound(self) -> NDArray[Any]:
        return np.where(self.masked, np.nan, self.values)

    @cached_property
    def level(self) -> NDArray[Any]:
        """From 0 for the background to about 1 for the brightest patch."""
        return np.asarray((tamed(self.values) - self.start.background) / self.start.height)

    def distances(self, centre: Any) -> NDArray[np.float64]:
        return np.asarray(np.hypot(*offsets_px(self.grid, centre)))

    def has_edge(self, disc: Disc) -> bool:
        # Where a peak is cut flat, its flank looks like an edge.
        cut = self.saturated[self.distances(disc) < disc.radius].any()
        on_flank = disc.background > 0.2 * disc.height or disc.edge > 0.15 * disc.radius
        wide = disc.radius >= SMALLEST_DISC_PIXELS * self.pitch
        seen = disc.background > self.start.background - 0.25 * disc.height  # not extrapolated
        return wide and seen and disc.is_sharp(self.pitch) and not (cut and on_flank)

    def is_plain(self, disc: Disc) -> bool:
        """Whether it is lit all over, and nothing as bright joins on to it."""
        depth, margin = disc.radius - self.distances(disc), self.pitch + 2 * disc.edge
        level = (self.sound - disc.background) / disc.height
        holes = np.sum((depth > margin) & (level < 0.25))
        lobes = np.sum((depth < -margin) & (depth > -0.4 * disc.radius) & (level > 0.7))
        return bool(holes + lobes <= 0.02 * np.sum(depth > 0))

    def plain_disc(self, disc: Disc) -> Beam | None:
        if not (self.has_edge(disc) and self.is_plain(disc)):
            return None
        near = self.distances(disc) < 1.4 * disc.radius + self.pitch
        labels = ndimage.label(near & (self.values > disc.background + disc.height / 2))[0]
        largest = np.bincount(labels.ravel(), minlength=2)[1:].argmax() + 1
        outline = find_outline(labels == largest, self.grid)
        if outline and outline.roughness > 0.6 * self.pitch + 0.02 * disc.radius:
            return None
        oval = self._elongation(outline.radius, outline.elongation) if outline else ""
        if oval and not is_elliptical(labels == largest):
            return _misshapen(_of_disc(disc))
        return self.among_others(replace(_of_disc(disc), warning=oval))

    def _elongation(self, radius: float, by: float) -> str:
        if by < max(MOST_ELONGATION * radius, 0.3 * self.pitch):
            return ""
        return _OVAL.format(2 * (radius + by), 2 * (radius - by))

    def uneven_aperture(self) -> Beam | None:
        """A bullseye, a ring, an oval or a disc behind a stop still ends at a sharp outline."""
        bright = self.level > 0.4
        labels = ndimage.label(bright)[0]
        brightest = np.bincount(labels.ravel(), self.level.ravel(), 2)[1:].argmax() + 1
        for patch in (bright, labels == brightest):
            outline = find_outline(patch, self.grid)
            if outline is None or outline.radius < 4 * self.pitch:
                continue
            if outline.roughness > 0.4 * self.pitch + 0.005 * outline.radius:
                continue
            depth = outline.radius - self.distances(outline)
            reach = outline.elongation + self.pitch + 0.05 * outline.radius
            if patch[(depth > 0) & (depth < reach)].mean() < 0.4:
                continue
            # A halo or an amorphous ring fades slowly, so its outline depends on the threshold.
            near = depth > -3 * reach
            foot, top = (find_outline(near & (self.level > at), self.grid) for at in (0.2, 0.7))
            if foot and top and foot.radius - top.radius < 1.5 * self.pitch + 0.03 * top.radius:
                oval = self._elongation(outline.radius, outline.elongation)
                centre = outline.row, outline.column
                if oval and patch[depth > outline.elongation].mean() < 0.9:
                    return None  # what is left beside a wide stop
                beam = Beam(centre, outline.radius, warning=oval or _UNEVEN)
                return _misshapen(beam) if oval and not is_elliptical(patch) else beam
        return None

    def spot(self) -> Beam | None:
        """A peak that falls off all around. It may yet be a disc on top of a strong halo."""
        core = self.distances(self.start) <= self.start.radius + self.pitch
        weights = np.where(core, np.clip(self.level - 0.5, 0, None), 0)
        if not weights.any():
            return None
        y, x = (float(np.average(axis, weights=weights)) for axis in offsets_px(self.grid, (0, 0)))
        distances = self.distances((y, x))
        profile = radial_profile(self.values, distances, self.pitch) - self.start.background
        smooth = np.interp(distances / self.pitch, np.arange(len(profile)), profile)
        scatter = (self.values - self.start.background - smooth)[core].std()
        if profile[0] < 0.7 * profile.max() or scatter > 0.2 * profile.max():
            return None
        drops = -np.diff(profile)
        ring = int(drops.argmax())
        guess = Disc(
            y, x, (ring + 0.5) * self.pitch, self.pitch / 2, drops[ring], profile[ring + 1]
        )
        disc, misfit = fit_disc(self.sound, self.grid, guess)
        step = disc.height > max(5 * misfit, 0.2 * profile.max())
        if step and disc.edge < 0.12 * disc.radius and self.has_edge(disc):
            return self.among_others(_of_disc(disc))
        if _border(core).any():
            return Beam((y, x), self.start.radius, None, False, False, _CUT, _BOTH)
        beam = Beam(
            (y, x),
            self.start.radius,
            radius_is_sure=False,
            warning=_SPOT,
            asks_for=("disc_radius_px",),
        )
        return self.among_others(beam)

    def hidden(self) -> Beam | None:
        """What a hidden beam scatters still lies evenly about it."""
        centre, likeness = self._symmetry
        if likeness < LEAST_SYMMETRY:
            return None
        here = self.distances(centre)
        if self.level[here <= here.min() + self.pitch].mean() > 0.3:
            if _border(self.level).mean() > 0.3:
                return None
            return Beam(centre, None, centre_is_sure=False, warning=_NO_ONE_DISC, asks_for=_BOTH)
        shape = np.subtract(self.grid.sensor, 1)
        wrapped = np.minimum(self.start[:2], shape - self.start[:2]).max() < self.start.radius
        return Beam(centre, None, centre_is_sure=False, warning=_WRAPPED if wrapped else _HIDDEN)

    def among_others(self, beam: Beam) -> Beam:
        """The brightest disc need not be the direct one, if there are others nearly as bright."""
        assert beam.radius
        own = self.distances(beam.centre) <= beam.radius + 2 * self.pitch
        labels, count = ndimage.label(self.level > 0.3)
        sums = np.bincount(labels.ravel(), self.level.ravel(), count + 1)
        joined = np.unique(labels[own & (labels > 0)])
        shares = np.delete(sums, [0, *joined]) / (sums[joined].sum() or np.inf)
        if not (shares > 0.2).any():
            return self._around_a_vacancy(beam.radius) or beam
        centre, likeness = self._symmetry
        if likeness >= LEAST_SYMMETRY and np.hypot(*np.subtract(centre, beam.centre)) < beam.radius:
            return beam
        if likeness >= LEAST_SYMMETRY and (shares > 0.2).sum() > 1:
            middle = self.distances(centre) <= max(beam.radius / 2, self.pitch)
            if self.level[middle].mean() < 0.1:
                return self.hidden() or beam
            return replace(
                beam,
                centre=centre,
                disc=None,
                centre_is_sure=False,
                warning=_WEAK,
                asks_for=_CENTRE,
            )
        if shares.max() < 0.5:
            return beam
        return replace(beam, centre_is_sure=False, warning=_RIVALS, asks_for=_CENTRE)

    def _around_a_vacancy(self, radius: float) -> Beam | None:
        """If a lattice of discs lacks its middle one, the brightest is only a reflection."""
        labels, count = ndimage.label(self.level > 0.04)
        areas = np.bincount(labels.ravel(), minlength=count + 1)[1:] * self.pitch**2
        like_it = np.flatnonzero(np.abs(np.log(areas / (np.pi * radius**2))) < 0.9) + 1
        if not 6 <= len(like_it) <= 100:
            return None
        places = np.column_stack(
            [ndimage.mean(axis, labels, like_it) for axis in offsets_px(self.grid, (0, 0))]
        )
        middle = places.mean(axis=0)
        mirrored = spatial.distance.cdist(places, 2 * middle - places).min(axis=1)
        nearest = np.hypot(*(places - middle).T).min()
        if mirrored.max() > radius or nearest < 0.9 * spatial.distance.pdist(places).min():
            return None
        return Beam(tuple(middle.tolist()), None, centre_is_sure=False, warning=_HIDDEN)

    def beside_a_larger(self, beam: Beam) -> Beam:
        """A blob of hot pixels can outshine the disc. A plateau around a small disc is dim."""
        disc = larger_disc(self.values, self.grid, self.start)
        if disc is None or disc.radius < 1.3 * (beam.radius or 0):
            return beam
        within = np.hypot(*np.subtract(beam.centre, disc[:2])) < disc.radius
        if within and disc.height < 0.15 * self.start.height:
            return beam
        warning = _LARGER.format(disc.radius, disc.row, disc.column)
        return Beam(beam.centre, beam.radius, None, False, False, warning, _BOTH)

    @cached_property
    def _symmetry(self) -> tuple[tuple[float, float], float]:
        return point_of_symmetry(np.sqrt(np.clip(self.level - 0.1, 0, 1)), self.grid)


_CENTRE, _BOTH = ("centre",), ("centre", "disc_radius_px")
_DECLARE = "declare centre and disc_radius_px"
_OVAL = (
    "The bright-field disc is not round: it measures {:.1f} by {:.1f} sensor pixels. Its mean "
    "radius is used, so angles are off by half that difference along each axis. Correct the "
    "diffraction astigmatism."
)
_UNEVEN = (
    "The bright-field disc is not plain: a patterned or annular aperture, or a beam stop, darkens "
    "part of it. The centre and radius are its outline's. The phase assumes a plain disc, and the "
    "centre of mass sees only the lit part."
)
_SPOT = (
    "The direct beam is a spot with no sharp edge, not a disc. Its centre is measured, but the "
    "radius at half its height is only assumed, and gives no angles. Declare detector_pixel_mrad "
    "for those, and disc_radius_px for another radius."
)
_CUT = (
    "The direct beam has no sharp edge and reaches the frame's, so its centre and radius are only "
    f"assumed; {_DECLARE}."
)
_HIDDEN = (
    "The direct beam is hidden or blocked, so there is no bright-field disc. The centre is assumed "
    "where the rest of the pattern is symmetric. Only dark-field images mean anything; give "
    "virtual detectors for them."
)
_WRAPPED = (
    "The bright-field disc lies in the frame's corners, as after an FFT, so no geometry fits it. "
    "Save the frames with numpy.fft.fftshift applied to their two axes."
)
_NO_ONE_DISC = (
    "The mean pattern shows no single bright-field disc: several may overlap. The centre is "
    f"assumed where the pattern is symmetric; {_DECLARE}."
)
_WEAK = (
    "Diffracted discs are brighter than the one in their middle, which is assumed to be the direct "
    "beam. Declare centre if it is not."
)
_RIVALS = (
    "Several discs are about as bright, and the brightest is assumed to be the direct beam. "
    "Declare centre if it is not."
)
_LARGER = (
    "The brightest patch is assumed to be the direct beam, but a dimmer disc shows too, with a "
    "radius of {:.1f} at ({:.1f}, {:.1f}). If that is the beam, the patch is a fault of the "
    f"detector: mask it with a gain of zero. Else {_DECLARE}."
)
_ODD = f"The bright-field disc is not round or not plain, so its fit is only assumed; {_DECLARE}."
