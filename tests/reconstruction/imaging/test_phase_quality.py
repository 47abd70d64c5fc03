"""The phase's quality figure, and the warning of a probe that is too wide."""

from functools import cache

import numpy as np
import pytest
from scipy import fft

from sparse4d import Optics, Settings
from sparse4d.reconstruction import reconstruct
from sparse4d.reconstruction._trust.modelling import Modelling
from sparse4d.reconstruction._trust.scores import score
from sparse4d.reconstruction._trust.wide_probe import wide_probe_warning
from tests.reconstruction.imaging import scenes
from tests.reconstruction.imaging.scenes import DECLARED, STEP_NM, lattice, warned

SHAPE = 64, 72


@cache
def truth():
    data = scenes.scan(lattice, SHAPE)
    return reconstruct(data, optics=DECLARED, settings=Settings(method="none")).images["phase"]


@cache
def recovered(ratio, electrons, defocus_nm=0):
    lens = {"defocus_nm": defocus_nm} if defocus_nm else {}  # the same call finds the cache
    data, *where = scenes.sparse(scenes.scan(lattice, SHAPE, **lens), ratio)
    return reconstruct(scenes.counted(data, electrons), *where, optics=DECLARED)


@pytest.mark.parametrize("scan", [(0.25, 1e4), (0.25, 500), (0.08, 1e4), (0.25, 1e5, 6)])
def test_the_figure_is_within_3_db(scan):
    result = recovered(*scan)
    inner = np.s_[9:-9, 9:-9]  # the radius of the defocused probe
    true_db = score(result.images["phase"][inner], truth()[inner]).psnr_db
    assert result.report.quality["phase"].psnr_db == pytest.approx(true_db, abs=3)


@pytest.mark.parametrize("scan", [(0.25, 1e4), (0.25, 500)])
def test_the_resolution_is_where_the_phase_stops_agreeing_with_the_truth(scan):
    found, true = (fft.fft2(image) for image in (recovered(*scan).images["phase"], truth()))
    per_nm = np.hypot(*np.meshgrid(*(fft.fftfreq(n, STEP_NM) for n in SHAPE), indexing="ij"))
    cross, *powers = (
        np.bincount(per_nm.round().astype(int).ravel(), (a * b.conj()).real.ravel())[:17]
        for a, b in ((found, true), (found, found), (true, true))
    )
    finest_nm = 1 / np.flatnonzero(cross > 0.7 * np.sqrt(powers[0] * powers[1]))[-1]
    resolution_nm = recovered(*scan).report.quality["phase"].resolution_nm
    assert 0.9 * finest_nm < resolution_nm < 1.5 * finest_nm


def test_noise_has_no_resolution_and_other_images_have_none_either():
    data, *where = scenes.sparse(scenes.scan(scenes.vacuum, (44, 48)), 0.25)
    quality = reconstruct(scenes.counted(data, 1e4), *where, optics=DECLARED).report.quality
    assert quality["phase"].resolution_nm is None
    assert recovered(0.25, 1e4).report.quality["abf"].resolution_nm is None


def test_a_wide_probe_is_blamed_only_for_a_poor_phase():
    assert not warned(recovered(0.25, 1e5, 6), "multislice")
    poor = recovered(0.06, 2000, 6)
    assert warned(poor, "loses fine detail") and warned(poor, "--method multislice")
    evidence = poor._stages.samples, poor._stages.verdict.phase
    assert "--method" not in wide_probe_warning(*evidence, Modelling(chosen=True))
    assert wide_probe_warning(*evidence, Modelling(chosen=True, leads=True)) is None
    assert not warned(recovered(0.06, 2000), "multislice")


@pytest.mark.parametrize(("defocus_nm", "too_wide"), [(11, False), (14, True)])
def test_a_probe_wider_than_the_pixels_resolve_is_named(defocus_nm, too_wide):
    # Pixels of 5 mrad resolve 0.74 nm, and the probe is 0.06 nm wide for each nm of defocus.
    optics = Optics(defocus_nm=defocus_nm).over(DECLARED)
    data = scenes.scan(scenes.vacuum, (4, 6))
    result = reconstruct(data, optics=optics, settings=Settings(method="none"))
    assert warned(result, "resolve only 0.74 nm") == too_wide
    assert warned(result, "multislice") == too_wide
