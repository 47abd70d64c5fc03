"""The messages of a real EIGER, which Diamond Light Source ships with tickit-devices."""

import io

import h5py
import hdf5plugin
import numpy as np
import pytest

from sparse4d.drivers._dectris.messages import End, Start, StreamV1, StreamV2
from tests.drivers.vendors.dectris_stand_in import as_json
from tests.drivers.vendors.peers import package_folder

pytestmark = pytest.mark.peers
SHAPE = (4362, 4148)


@pytest.fixture(scope="module")
def captured():
    return package_folder("tickit_devices") / "eiger" / "data"


def as_hdf5_reads(packed):
    with h5py.File(io.BytesIO(), "w") as file:
        codec = hdf5plugin.Bitshuffle(cname="lz4")
        frame = file.create_dataset("frame", SHAPE, "<u2", chunks=SHAPE, **codec)
        frame.id.write_direct_chunk((0, 0), packed)
        return frame[()]


def assert_decoded(image, saturation):
    pixels, theirs = image.pixels(SHAPE, saturation), as_hdf5_reads(image.packed)
    masked = theirs >= 65534
    assert 0.05 < masked.mean() < 0.15  # the gaps between the modules
    assert np.array_equal(pixels, np.where(masked, 65535, theirs))
    assert pixels[~masked].any()


def test_a_real_series_in_stream_v2(captured):
    parts = (
        (captured / "stream2" / f"{name}.cbor").read_bytes() for name in ("start", "image", "end")
    )
    start, image, end = map(StreamV2().parse, parts)
    assert (type(start), type(end)) == (Start, End)
    assert start.series == image.series == end.series
    assert (start.shape, start.channels) == (SHAPE, ("threshold_1",))
    assert_decoded(image, start.saturation)


def test_a_real_frame_in_stream_v1(captured):
    parser = StreamV1()
    parser.parse(as_json(htype="dimage-1.0", series=1, frame=0))
    parser.parse(
        as_json(htype="dimage_d-1.0", shape=SHAPE[::-1], type="uint16", encoding="bs16-lz4<")
    )
    assert_decoded(parser.parse((captured / "frame_sample").read_bytes()), None)
