"""The commands that refusals give are run as they stand, and what they write is read."""

import subprocess
import sys

import numpy as np
import pytest
import tifffile

from sparse4d import InputError
from sparse4d.drivers._files import FileOptions, open_recording
from tests.drivers.vendors.peers import peers_python


def converted(path, python, folder):
    with pytest.raises(InputError, match="in Python: ") as refusal:
        open_recording(path)
    command = str(refusal.value).partition("in Python: ")[2]
    code = f"FILE, ROWS, COLUMNS = {str(path)!r}, 3, 3; {command}"
    subprocess.run([python, "-c", code], cwd=folder, check=True)
    with open_recording(folder / "scan.npy", FileOptions(scan=(3, 3))) as recording:
        return recording.measurement().frames[:]


def test_a_tiff_that_was_written_page_by_page_keeps_every_frame(tmp_path):
    frames = np.arange(9 * 35, dtype="u2").reshape(9, 5, 7)
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for frame in frames:
            file.write(frame)
    np.testing.assert_array_equal(converted(tmp_path / "a.tif", sys.executable, tmp_path), frames)


def test_merlins_raw_mode_keeps_every_count(test_data, tmp_path):
    path = test_data / "vendor/merlin/Single_9_Frame_CounterDepth_1_Rows_256RAW.mib"
    bits = np.unpackbits(np.fromfile(path, "u1").reshape(9, -1)[:, 384:], axis=1)
    frames = converted(path, peers_python(), tmp_path)
    np.testing.assert_array_equal(frames.sum(axis=(1, 2)), bits.sum(axis=1))
