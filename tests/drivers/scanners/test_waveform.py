import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparse4d import InputError
from sparse4d._readout import recorded_grid
from sparse4d.drivers import Exposure
from sparse4d.drivers._nidaq.options import NidaqOptions
from sparse4d.drivers._nidaq.waveform import Timing, Waveform, timing

WIRING = {"x_volts": (-4, 4), "y_volts": (0, 2), "blanker_line": 2, "blanked_level": "high"}


def waveform(positions, shape, ticks=Timing(1, 1, 1), **options):  # noqa: B008
    exposure = Exposure(np.array(positions, np.int32), shape, 1, recorded_grid((1, 1)), 1)
    return Waveform(NidaqOptions(**WIRING | options), exposure, ticks)


def whole(made, piece=7):
    volts, states = zip(*made.pieces(piece), strict=True)
    return np.concatenate(volts, axis=1), np.concatenate(states)


def test_each_position_settles_and_then_triggers_and_the_end_blanks_before_it_parks():
    made = waveform([(0, 3), (1, 0)], (2, 4), Timing(1, 1, 2), park_volts=(4, 2))
    volts, states = whole(made)
    assert volts[:, :8].tolist() == [[3, 3, 3, -3, -3, -3, -3, 4], [0.75] * 3 + [1.25] * 4 + [2]]
    assert states[:8].tolist() == [4, 1, 1, 0, 1, 1, 4, 4]
    assert (len(states), set(states[6:]), volts[:, -1].tolist()) == (made.samples, {4}, [4, 2])


def test_a_fast_blanker_that_blanks_when_low():
    made = waveform([(0, 0), (0, 1)], (1, 2), blanked_level="low", blank_while_settling=True)
    assert whole(made)[1][:5].tolist() == [0, 5, 0, 5, 0]


def test_a_rotation_turns_from_x_towards_y():
    volts, _ = whole(waveform([(1, 2)], (3, 3), rotation_deg=90, y_volts=(-4, 4)))
    assert volts[:, 0] == pytest.approx([0, 8 / 3])


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    ends=st.lists(st.integers(-100, 100), min_size=4, max_size=4, unique=True),
    shape=st.tuples(st.integers(1, 4096), st.integers(1, 4096)),
    rotation_deg=st.floats(-360, 360),
)
def test_the_corners_lie_where_plain_geometry_puts_them_and_within_the_range(
    ends, shape, rotation_deg
):
    x_volts, y_volts, angle = (
        np.divide(ends[:2], 10),
        np.divide(ends[2:], 10),
        math.radians(rotation_deg),
    )
    fraction = 1 / (abs(math.cos(angle)) + abs(math.sin(angle)))
    corners = [(row, column) for row in (0, shape[0] - 1) for column in (0, shape[1] - 1)]
    options = {"x_volts": tuple(x_volts), "y_volts": tuple(y_volts), "rotation_deg": rotation_deg}
    volts, _ = whole(waveform(corners, shape, field_fraction=min(fraction, 1), **options))
    for index, (row, column) in enumerate(corners):
        at = complex(column + 0.5 - shape[1] / 2, row + 0.5 - shape[0] / 2)
        at *= complex(math.cos(angle), math.sin(angle)) * fraction / max(shape)
        plain = [np.interp(at.real, (-0.5, 0.5), x_volts), np.interp(at.imag, (-0.5, 0.5), y_volts)]
        assert volts[:, 2 * index] == pytest.approx(plain, abs=1e-9)
    for axis, (one, other) in zip(volts, (x_volts, y_volts), strict=True):
        assert min(one, other) <= axis.min() <= axis.max() <= max(one, other)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(dwell_ms=st.floats(0.1, 600_000) | st.floats(0.1, 2), settle_us=st.floats(0.1, 2000))
def test_no_time_is_shortened_and_a_position_is_at_most_a_percent_longer(dwell_ms, settle_us):
    ticks = timing(NidaqOptions(**WIRING, settle_us=settle_us), dwell_ms, 2e6)
    dwell_s, settle_s = ticks.dwell_ticks * ticks.tick_s, ticks.settle_ticks * ticks.tick_s
    assert dwell_s >= dwell_ms / 1e3 * (1 - 1e-8) and settle_s >= settle_us / 1e6 * (1 - 1e-8)
    assert dwell_s + settle_s <= 1.01 * (dwell_ms / 1e3 + settle_us / 1e6)


def test_the_tick_is_the_coarsest_that_fits_and_one_too_fine_is_refused():
    options = NidaqOptions(**WIRING, settle_us=10)
    assert timing(options, 0.02, 1e6) == Timing(pytest.approx(10e-6), 1, 2)
    with pytest.raises(InputError, match=r"cannot time a dwell of 0.0005 ms; .* multiples of 1 µs"):
        timing(options, 0.0005, 1e6)


def test_a_long_list_takes_no_more_memory_than_a_piece():
    made = waveform(np.zeros((200_000, 2)), (1, 1), Timing(1, 1, 49))
    tracemalloc.start()
    samples = sum(len(states) for _, states in made.pieces(32_768))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert samples == made.samples > 10**7 and peak_bytes < 2 * 2**20


@pytest.mark.parametrize("position", [(2, 0), (0, 4), (-1, 0)])
def test_a_position_off_the_grid_is_refused(position):
    with pytest.raises(InputError, match="within its 2x4 grid"):
        waveform([(0, 0), position], (2, 4))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x_volts": (1, 1)}, "x_volts spans nothing"),
        ({"y_volts": (0, 11)}, "less than or equal to 10"),
        ({"park_volts": (0, -1)}, "park_volts lies outside y_volts"),
        ({"rotation_deg": 45}, "set field_fraction to 0.707 or less"),
        ({"y_output": 0}, "x_output and y_output are the same"),
        ({"trigger_line": 2}, "trigger_line and blanker_line are the same"),
        ({"clock": "camera", "settle_us": 5}, 'settle_us has an effect only with clock = "gen'),
        ({"clock_terminal": "PFI1"}, 'only with clock = "camera"'),
    ],
)
def test_options_that_cannot_be_meant_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        NidaqOptions(**WIRING | options)
