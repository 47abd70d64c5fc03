"""Zarr stores, and the blocks in which large chunks are read."""

import json
import shutil
from contextlib import ExitStack

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from sparse4d import InputError
from sparse4d.drivers._files import blocks, open_recording
from tests.drivers.files.writers import counts, read

CUBE = counts(3, 4, 5, 7)


def zspy(path):
    """HyperSpy nests its chunks, and keeps lists in its metadata as pickles."""
    signal = zarr.open_group(path, zarr_format=2).create_group("Experiments/scan")
    nested = {"name": "v2", "separator": "/"}
    signal.create_array("data", data=CUBE, chunks=(2, 3, 5, 7), chunk_key_encoding=nested)
    for axis, (scale, units) in enumerate([(0.3, "Å")] * 2 + [(0.05, "k_A^-1")] * 2):
        signal.create_group(f"axis-{axis}").attrs.update(scale=scale, units=units)
    signal.create_group("metadata/Acquisition_instrument/TEM").attrs.update(beam_energy=200)
    notes = path / "Experiments/scan/metadata/_list_notes"
    notes.mkdir()
    described = {"shape": [1], "chunks": [1], "dtype": "|O", "filters": [{"id": "pickle"}]}
    (notes / ".zarray").write_text(json.dumps(described | {"zarr_format": 2}))
    return path


def change(path, **fields):
    described = path / "Experiments/scan/data/.zarray"
    changed = json.loads(described.read_text()) | fields
    if changed["dimension_separator"] is None:
        del changed["dimension_separator"]
    described.write_text(json.dumps(changed))


@pytest.mark.parametrize("form", ["folder", "zip", "early", "mark"])
def test_zspy(tmp_path, form):
    path = zspy(tmp_path / "a.zspy")
    if form == "zip":
        path = shutil.move(shutil.make_archive(tmp_path / "b", "zip", path), tmp_path / "b.zspy")
    if form == "early":
        change(path, dimension_separator=None)
    cube, recording = read(path / ".zgroup" if form == "mark" else path)
    assert_array_equal(cube, CUBE)
    assert (recording.optics.scan_step_nm, recording.warnings) == (0.03, ())
    assert recording.optics.detector_pixel_mrad == pytest.approx(1.254, rel=1e-3)


def test_a_sharded_stack_with_its_positions_and_optics(tmp_path):
    group = zarr.open_group(tmp_path / "any", attributes={"voltage_kv": 80, "scan_shape": [3, 4]})
    group.create_array("frames", data=CUBE[0], chunks=(1, 5, 7), shards=(2, 5, 7))
    group.create_array("positions", data=np.array([[2, 3], [0, 0], [1, 2], [1, 1]]))
    with open_recording(tmp_path / "any") as recording:
        assert_array_equal(recording.frames_at(np.array([[1, 2]]))[0], CUBE[0, 2])
        assert (recording.scan_shape, recording.optics.voltage_kv) == ((3, 4), 80)


def test_absent_chunks_are_not_measured(tmp_path):
    path = zspy(tmp_path / "a.zspy")
    shutil.rmtree(path / "Experiments/scan/data/1")
    with open_recording(path) as recording:
        assert_array_equal(recording.measurement().frames[:], CUBE[:2].reshape(8, 5, 7))
        assert "it holds 8 of 12 frames" in recording.warnings[0]
    shutil.rmtree(path / "Experiments/scan/data/0")
    with pytest.raises(InputError, match="none of its chunks"):
        open_recording(path)


def test_nothing_is_unpickled_and_an_empty_store_is_named(tmp_path):
    change(zspy(tmp_path / "a.zspy"), filters=[{"id": "pickle"}])
    with pytest.raises(InputError, match="pickled"):
        open_recording(tmp_path / "a.zspy")
    shutil.rmtree(tmp_path / "a.zspy/Experiments")
    with pytest.raises(InputError, match="expected a Zarr array"):
        open_recording(tmp_path / "a.zspy")


class Counted:
    def __init__(self, values, chunks):
        self.values, self.chunks, self.reads = values, chunks, 0
        self.shape, self.dtype = values.shape, values.dtype

    def __getitem__(self, key):
        self.reads += 1
        return self.values[key]


@pytest.mark.parametrize("shuffled", [False, True])
def test_no_chunk_is_unpacked_twice_though_few_fit_in_memory(monkeypatch, shuffled):
    cube = counts(7, 11, 4, 6)
    monkeypatch.setattr(blocks, "CACHE_BYTES", 2 * cube[:3, :3].nbytes)
    monkeypatch.setattr(blocks, "_SMALLEST_BLOCK_BYTES", 1)
    order = np.random.default_rng(0).permutation(77) if shuffled else np.arange(77)
    array, frames = Counted(cube, (3, 3, 4, 6)), np.empty((77, 2, 6), cube.dtype)
    with ExitStack() as opened:
        blocks.BlockFrames(array, False, opened).read_into(frames, order, slice(1, None, 2))
    assert_array_equal(frames, cube.reshape(77, 4, 6)[order, 1::2])
    assert array.reads == 3 * 4
