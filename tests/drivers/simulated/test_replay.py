"""The `simulated` detector on a recorded file."""

import tracemalloc
from contextlib import contextmanager
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sparse4d import InputError, Readout
from sparse4d._dose import fluence_e_nm2
from sparse4d.drivers import DetectorError, _simulated, conformance, open_instrument
from tests.drivers.files.writers import counts, hdf5
from tests.drivers.simulated.runs import exposure_of, frames_of

POSITIONS = [(3, 1), (0, 5), (0, 6), (2, 2), (4, 0)]


@pytest.fixture
def cube():
    return counts(5, 7, 12, 8)


@pytest.fixture
def replay(tmp_path, cube):
    def open_replay(cube=cube, **options):
        np.save(tmp_path / "scan.npy", cube)
        return open_instrument(
            "simulated", {"replay": tmp_path / "scan.npy", "paced": False} | options
        )

    return open_replay


@pytest.mark.parametrize("check", conformance.CHECKS)
def test_it_conforms(replay, check):
    cube = counts(*conformance.SCAN_SHAPE, 12, 8)

    def expected(exposure):
        return cube[*exposure.positions.T][:, exposure.grid.rows.starts]

    @contextmanager
    def open_rig(fault):
        faults = {"fault": fault.kind, "fault_frame": fault.frame} if fault else {}
        instrument = replay(cube, paced=True, **faults)
        yield SimpleNamespace(
            instrument=instrument, expected=expected, play=lambda _: None, is_active=lambda: False
        )

    check(open_rig)


@pytest.mark.parametrize(
    ("readout", "rows"),
    [
        (Readout(), np.s_[:]),
        (Readout(factor=4), np.s_[::4]),
        (Readout(band=(3, 5)), np.s_[3:8]),
        (Readout(band=(3, 7), factor=2), np.s_[3:10:2]),
    ],
)
@pytest.mark.parametrize("suffix", ["npy", "h5"])
def test_it_delivers_the_plans_positions_and_rows(tmp_path, cube, readout, rows, suffix):
    np.save(tmp_path / "scan.npy", cube)
    hdf5(tmp_path / "scan.h5", data=cube)
    instrument = open_instrument("simulated", {"replay": tmp_path / f"scan.{suffix}"})
    expected = np.array([cube[position][rows] for position in POSITIONS])
    assert_array_equal(frames_of(instrument, POSITIONS, readout), expected)


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i4", "i8", "f2", ">f8"])
def test_any_pixel_type_is_replayed_as_it_is_described(replay, cube, dtype):
    instrument = replay(cube.astype(dtype))
    frames = frames_of(instrument, POSITIONS)
    assert frames.dtype == instrument.describe().dtype
    assert_array_equal(frames, [cube[position] for position in POSITIONS])


class Clock:
    """Stands for both the time and the event that the detector waits on."""

    def __init__(self, stop_at_s=np.inf):
        self.now_s, self.stop_at_s = 0.0, stop_at_s

    def monotonic(self):
        return self.now_s

    def wait(self, seconds):
        self.now_s = min(self.now_s + max(seconds, 0), self.stop_at_s)
        return self.is_set()

    def is_set(self):
        return self.now_s >= self.stop_at_s

    def set(self):
        pass

    clear = set


@pytest.fixture
def arrivals(replay, monkeypatch):
    def run(clock, readout=None, dwell_ms=None, **options):
        monkeypatch.setattr(_simulated, "time", clock)
        instrument = replay(**{"paced": True} | options)
        instrument._detector._stopped = clock
        exposure = exposure_of(instrument, POSITIONS * 152, readout, dwell_ms)
        return np.array([clock.now_s for batch in instrument.run(exposure) for _ in batch.frames])

    return run


@pytest.mark.parametrize(
    ("settings", "frame_s"),
    [
        ({}, 1 / 760),
        ({"frames_per_second": 100}, 0.01),
        ({"dwell_ms": 5}, 0.005),
        ({"dwell_ms": 0.01}, 1 / 760),
        ({"readout": Readout(factor=4)}, 1 / 760),
        ({"readout": Readout(factor=4), "dwell_ms": 0.01}, (0.1 + 0.9 / 4) / 760),
    ],
)
def test_a_frame_lasts_the_longer_of_dwell_and_readout(arrivals, settings, frame_s):
    late_s = arrivals(Clock(), **settings) - frame_s * np.arange(1, 761)
    assert late_s[-1] == pytest.approx(0, abs=1e-9)
    assert -1e-9 < late_s.min() <= late_s.max() < 0.02


def test_unpaced_it_never_waits(arrivals):
    assert_array_equal(arrivals(Clock(), paced=False), np.zeros(760))


def test_a_stop_delivers_just_the_frames_that_were_exposed(arrivals):
    assert len(arrivals(Clock(stop_at_s=100.5 / 760))) == 100


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_thinning_keeps_each_electron_by_chance(replay, dtype):
    cube = np.full((5, 7, 40, 50), 200, dtype)
    frames = frames_of(replay(cube, dose=0.25, seed=1), POSITIONS)
    assert frames.dtype == dtype
    assert frames.mean() == pytest.approx(50, rel=0.005)
    assert frames.var() == pytest.approx(200 * 0.25 * 0.75, rel=0.05)
    assert abs(np.corrcoef(frames[0].ravel(), frames[1].ravel())[0, 1]) < 0.1


def test_thinning_leaves_masked_pixels_masked(replay, cube):
    cube[..., 2, 3] = 65535
    assert (frames_of(replay(cube, dose=0.01), POSITIONS)[:, 2, 3] == 65535).all()


def test_a_seed_repeats_the_thinning_and_no_seed_does_not(replay):
    seeded, fresh = replay(dose=0.5, seed=3), replay(dose=0.5)
    assert_array_equal(frames_of(seeded, POSITIONS), frames_of(seeded, POSITIONS[::-1])[::-1])
    assert (frames_of(fresh, POSITIONS) != frames_of(fresh, POSITIONS)).mean() > 0.5


def test_values_that_are_no_counts_are_not_thinned(replay, cube):
    scaled = cube * 0.37
    with pytest.raises(InputError, match="whole counts"):
        replay(scaled, dose=0.5).describe()
    scaled[0, 0] = 0  # a first frame of vacuum passes for counts
    with pytest.raises(DetectorError, match="whole counts"):
        frames_of(replay(scaled, dose=0.5), POSITIONS)


def test_the_fluence_follows_the_dose_whatever_the_pace(tmp_path, cube):
    np.savez(tmp_path / "a.npz", data=cube, probe_current_pa=20, dwell_ms=2, scan_step_nm=0.1)
    options = {"replay": tmp_path / "a.npz", "dose": 0.1, "frames_per_second": 5000}
    described = open_instrument("simulated", options).describe()
    assert (described.simulated, described.description) == (
        True,
        "Replays a.npz, at 0.1 of its dose.",
    )
    fluence = fluence_e_nm2(described.optics, described.dwell_ms, 1)
    assert fluence == pytest.approx(0.1 * 20e-12 * 2e-3 / 1.602177e-19 / 0.01)


def test_a_reduced_recording_is_a_whole_smaller_sensor(tmp_path, cube):
    np.savez(tmp_path / "a.npz", data=cube, detector_pixel_mrad=0.5, centre=(24, 14))
    options = {"replay": tmp_path / "a.npz", "recorded_factor": 4}
    described = open_instrument("simulated", options).describe()
    assert described.sensor == (12, 8)
    assert (described.optics.detector_pixel_mrad, described.optics.centre) == (2, (6, 3.5))


@pytest.mark.parametrize("suffix", ["npy", "h5"])
def test_a_two_gibibyte_file_is_replayed_in_a_few_megabytes(tmp_path, suffix):
    path, shape = tmp_path / f"large.{suffix}", (256, 256, 128, 128)
    if suffix == "npy":
        np.lib.format.open_memmap(path, "w+", np.uint16, shape)[255, 255] = 7
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("data", shape, np.uint16, fill_time="never")[255, 255] = 7
    instrument = open_instrument("simulated", {"replay": path, "paced": False})
    positions = 255 - 8 * np.argwhere(np.ones((32, 32)))
    tracemalloc.start()
    try:
        total = sum(int(b.frames.sum()) for b in instrument.run(exposure_of(instrument, positions)))
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        del instrument
    assert total == 7 * 128 * 128
    assert peak_bytes < 16 * 2**20  # the frames that were read make 32 MiB


def test_what_cannot_be_replayed_is_refused(tmp_path, replay):
    np.savez(tmp_path / "a.npz", data=counts(2, 4, 6), positions=[[0, 0], [2, 3]])
    with pytest.raises(InputError, match=r"each of the 12 positions, and a\.npz has 2"):
        open_instrument("simulated", {"replay": tmp_path / "a.npz"}).describe()
    with pytest.raises(InputError, match="the replayed scan is 5x7"):
        frames_of(replay(), [(5, 0)])
    with pytest.raises(InputError, match="flyback_frames describes a recording"):
        open_instrument("simulated", {"flyback_frames": 1})
