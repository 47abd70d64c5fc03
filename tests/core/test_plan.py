import tracemalloc

import numpy as np
import pytest

from sparse4d import InputError, Optics, Plan
from sparse4d._detector import DetectorInfo, Hardware
from sparse4d._dose import dose_map
from sparse4d._optics import wavelength_nm
from sparse4d._plan import complete_plan, estimate
from sparse4d._scan_list import scan_list

# 1.602 pA for 1 ms is 10,000 electrons, on a pixel of 0.01 nm².
OPTICS = Optics(probe_current_pa=1.602176634, scan_step_nm=0.1)
SCAN = {"shape": (40, 50), "ratio": 0.1, "dwell_ms": 1}


def cost(hardware, **readout):
    detector = DetectorInfo(sensor=(128, 64), hardware=Hardware(**hardware), optics=OPTICS)
    return estimate(complete_plan(Plan(scan=SCAN, readout=readout), detector), detector)


def test_skipping_rows_in_hardware_saves_time():
    found = cost({"skip_rows": True, "overhead_ms": 0.4, "row_ms": 0.05}, factor=4)
    assert (found.frames, found.frame_shape, found.bytes) == (200, (32, 16), 200 * 32 * 16 * 2)
    assert (found.seconds, found.full_scan_seconds) == pytest.approx((200 * 0.002, 2000 * 0.0068))
    assert found.unblanked_fluence_e_nm2 == pytest.approx(2e5)


def test_software_saves_no_time_and_no_readout_saves_dose():
    camera = {"overhead_ms": 0.4, "row_ms": 0.05}
    reduced, whole = cost(camera, factor=4), cost(camera)
    assert reduced.seconds == whole.seconds == pytest.approx(200 * 0.0068)
    assert reduced.fluence_e_nm2 == whole.fluence_e_nm2 == pytest.approx(1e5)
    assert "no time and no dose" in reduced.warnings[0]


def test_the_typical_and_the_longest_jump():
    detector = DetectorInfo(sensor=(8, 8), optics=OPTICS)
    plan = complete_plan(
        Plan(scan={"shape": (2, 4), "pattern": "full", "order": "raster"}), detector
    )
    found = estimate(plan, detector, scan_list(plan.scan))
    assert (found.longest_jump_px, found.longest_jump_nm) == pytest.approx((10**0.5, 0.1 * 10**0.5))
    assert (found.typical_jump_px, found.typical_jump_nm) == pytest.approx((1, 0.1))


@pytest.mark.parametrize(
    ("order", "lag_frames", "advice"),
    [
        ("serpentine", 0.4, "Use the order lanes"),
        ("progressive", 0.05, "Use the order lanes"),
        ("serpentine", 0.05, None),
        ("serpentine", None, None),
        ("lanes", 0.4, None),
        ("lanes", 8, "Give each frame more time"),
    ],
)
def test_a_plan_whose_jumps_will_smear_says_so(order, lag_frames, advice):
    optics = Optics(voltage_kv=100, semiangle_mrad=30, scan_step_nm=0.0125, lag_frames=lag_frames)
    detector = DetectorInfo(sensor=(8, 8), optics=optics)
    plan = complete_plan(Plan(scan={"shape": (256, 256), "order": order}), detector)
    warnings = estimate(plan, detector, scan_list(plan.scan)).warnings
    assert [advice in warning for warning in warnings] == ([True] if advice else [])


def test_field_case_size_overflow():
    detector = DetectorInfo(sensor=(256, 256))
    plan = complete_plan(Plan(scan={"shape": (256, 256), "pattern": "full"}), detector)
    tracemalloc.start()
    found = estimate(plan, detector)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.bytes == 8_589_934_592
    assert peak < 2**20


@pytest.mark.parametrize(
    ("plan", "field"),
    [
        ({"sensor": (8, 9)}, "sensor"),
        ({"faults": {"flicker": 0.1}}, "faults"),
        ({"scan": {"shape": (11, 5)}}, "scan.shape"),
        ({"readout": {"band": (4, 5)}}, "readout.band"),
        ({"readout": {"factor": 9}}, "readout.factor"),
    ],
)
def test_a_plan_that_does_not_fit_names_its_field(plan, field):
    with pytest.raises(InputError) as refusal:
        complete_plan(Plan(**plan), DetectorInfo(sensor=(8, 8), scan_shape=(10, 10)))
    assert refusal.value.field == field


def test_the_dose_map_spreads_each_visit_over_the_probe():
    optics = OPTICS.model_copy(update={"scan_step_nm": 0.01})
    positions = np.array([[10, 12], [11, 14], [0, 0]])
    rows, columns = np.indices((20, 30))
    discs = [np.hypot(rows - row, columns - column) <= 3.5 for row, column in positions]
    dose, unit = dose_map(positions, (20, 30), optics, 1)
    np.testing.assert_allclose(dose, 1e8 * sum(discs) / discs[0].sum(), rtol=1e-5)
    assert unit == "e/nm²"


def test_wavelengths():
    assert [wavelength_nm(kv) for kv in (100, 300)] == pytest.approx([3.7014e-3, 1.9687e-3], 1e-4)


def test_a_given_rotation_settles_the_flip():
    merged = Optics(rotation_deg=10).over(Optics(rotation_deg=20, flip=True, voltage_kv=80))
    assert merged == Optics(rotation_deg=10, flip=False, voltage_kv=80)
