"""What a plan says when its probes are too far apart."""

import pytest

from sparse4d import Optics, Plan
from sparse4d._detector import DetectorInfo, Hardware
from sparse4d._plan import complete_plan, estimate

OPTICS = Optics(voltage_kv=100, semiangle_mrad=30, scan_step_nm=0.0108, detector_pixel_mrad=1)
DETECTOR = DetectorInfo(sensor=(128, 128), hardware=Hardware(skip_rows=True), optics=OPTICS)


def said(ratio, factor=1, **optics):
    plan = Plan(
        scan={"shape": (256, 256), "ratio": ratio}, readout={"factor": factor}, optics=optics
    )
    return " ".join(estimate(complete_plan(plan, DETECTOR), DETECTOR).warnings)


@pytest.mark.parametrize(
    ("ratio", "optics"),
    [(1 / 256, {}), (1 / 1024, {"defocus_nm": -11}), (1, {"scan_step_nm": 5})],
)
def test_enough_overlap_or_a_full_scan_gets_no_warning(ratio, optics):
    assert not said(ratio, **optics)


def test_the_defocus_that_would_give_enough():
    # The Airy disc is 0.151 nm wide. Twice the gap is 0.691 nm, which 2 × 30 mrad × 11.2 nm adds.
    warning = said(1 / 1024, 4)
    assert "the probe is 0.15 nm wide and the positions are 0.35 nm apart" in warning
    assert "Visit 0.51 % of the positions" in warning and "a defocus of 11 nm" in warning
    assert "resolve" not in warning


def test_a_probe_that_the_pixels_would_not_resolve():
    # 3.70 pm over 8 mrad is 0.46 nm, and over 0.691 nm it is 5.4 mrad.
    warning = said(1 / 1024, 8)
    assert "of only 0.46 nm" in warning and "factor or binning of at most 5." in warning
    assert "at most 5.4 mrad, from a longer camera" in said(1 / 1024, detector_pixel_mrad=6)
