"""Labels, notes, the search, and the answers that the page is built on."""

import base64
import io
import json

import h5py
import numpy as np
import PIL.Image
import pytest
import tifffile

from sparse4d.client import Client, ServiceError
from sparse4d.service._store.records import THEN, StatusRecord
from tests.client.helpers import QUICK, SMALL, new_label

NOTES = '=1+1 <script>alert("Å")</script>\n\t007 $x^2$ \\n {0} \x00'


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as client:
        yield client


@pytest.fixture(scope="module")
def acquisition(client):
    plan = {"scan": SMALL["scan"] | {"order": "progressive"}}
    acquisition = client.acquire(plan, reconstruction=QUICK, stop={"seconds": 600}, label="first")
    acquisition.wait(60)
    return acquisition


def provenance_of(png):
    return json.loads(PIL.Image.open(png).info["Description"])["provenance"]


def test_notes_stay_text_wherever_they_go(service, acquisition, tmp_path):
    before = service.get(acquisition.id, "/images/abf.png").headers["ETag"]
    revision = acquisition.status.revision
    assert acquisition.annotate(notes=NOTES).label == "first"
    status = acquisition.annotate(label="second")
    assert (status.notes, status.state, status.revision) == (NOTES, "complete", revision)
    assert service.get(acquisition.id, "/images/abf.png").headers["ETag"] != before
    with (
        tifffile.TiffFile(acquisition.download("images/abf.tiff", tmp_path)) as tiff,
        h5py.File(acquisition.download("frames.h5", tmp_path)) as frames,
    ):
        records = [
            json.loads(tiff.imagej_metadata["Info"])["provenance"],
            json.loads(frames.attrs["provenance"]),
            provenance_of(acquisition.download("images/abf.png", tmp_path)),
            service.get(acquisition.id, "/report.json").json()["provenance"],
        ]
    assert [(one["label"], one["notes"]) for one in records] == [("second", NOTES)] * 4
    assert "&lt;script&gt;" in acquisition._repr_html_()
    stored = service.data_dir / "acquisitions" / acquisition.id / "acquisition.json"
    assert json.loads(stored.read_bytes())["notes"] == NOTES
    with pytest.raises(ServiceError, match="at most 10000"):
        acquisition.annotate(notes="x" * 10_001)
    path = f"/v1/acquisitions/{acquisition.id}"
    assert service.http.patch(path, content=b" " * 2**21).status_code == 413
    assert service.http.patch(path, content=rb'{"notes": "\ud800"}').status_code == 422
    assert acquisition.annotate(notes="").notes == ""


def test_a_search_needs_every_word_in_the_label_or_the_notes(client, acquisition):
    word = new_label()
    acquisition.annotate(label=f"Y₅Si₃ {word}", notes="Thin EDGE, 100 %")
    for q, found in ((f"edge y5si3 {word}", 1), (f"{word} %", 1), (f"{word} thick", 0), (".*", 0)):
        assert [one.id for one in client.acquisitions(q=q)] == [acquisition.id] * found, q
    assert client.acquisitions(offset=1, q=word) == []


def test_a_figure_has_a_true_scale_bar_and_says_what_it_shows(service, acquisition, tmp_path):
    path = acquisition.download("images/phase.png", tmp_path, figure=True)
    words = provenance_of(path)["figure"]
    assert words["tags"] == ["recovered", "simulated"]
    assert words["caption"].startswith("25 % of the positions measured; method interpolate")
    white = (np.asarray(PIL.Image.open(path)) == 255).all(axis=2)
    width_nm = 32 * acquisition.status.calibration.scan_step_nm
    assert white.sum(axis=1).max() == pytest.approx(1024 * 0.1 / width_nm, abs=1)
    measured = service.get(acquisition.id, "/images/abf.png", figure=True, measured=True)
    assert provenance_of(io.BytesIO(measured.content))["figure"]["tags"][0] == "measured"
    with pytest.raises(ServiceError, match=r"ask for \.png"):
        acquisition.download("images/phase.tiff", tmp_path, figure=True)


@pytest.mark.parametrize("measured", [False, True])
def test_images_that_come_together_are_those_that_come_one_by_one(service, acquisition, measured):
    names = ["phase", "abf", "com_field"]
    asked = ",".join([*names, "abf", "no-such", ".measured"])
    for route in ("/images.npz", "/reconstructions/0/images.npz"):
        with service.array(acquisition.id, route, names=asked, measured=measured) as bundle:
            assert bundle.files == ["report.json", *names]
            report = json.loads(bundle["report.json"])
            for name in names:
                single = acquisition.image(name, measured=measured)
                expected = single.data
                if name == "com_field":
                    opaque = np.isfinite(expected).all(axis=2)
                    expected = 255 * np.dstack([np.nan_to_num(expected), opaque])
                rounding = 0.501 * (name == "com_field")
                np.testing.assert_allclose(bundle[name], expected, rtol=0, atol=rounding)
                assert report["sources"][name] == single.source
    assert service.array(acquisition.id, "/images.npz").files[1:] == report["images"]


def test_the_request_repeats_the_plan_with_what_was_corrected(service, acquisition):
    acquisition.reconstruct(optics={"rotation_deg": 12.0})
    request = service.get(acquisition.id, "/request").json()
    assert request["stop"] == {"seconds": 600}
    again = service.wait(service.start(request)["id"])
    assert (again["method"], again["calibration"]["rotation_deg"]) == ("interpolate", 12)
    np.testing.assert_array_equal(service.frames(again["id"])[0], service.frames(acquisition.id)[0])


def array_of_shape(*shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"{'avoid': [[0,0],[0,5],[5,5]], 'avoid': [[9,9],[9,15],[15,15]]}", "stands twice"),
        (b'{"avoid": [[0,0],[0,5],[5,5]], "Avoid": [[9,9],[9,15],[15,15]]}', "stands twice"),
        (b'{"avoid": [[0,0],[0,5],[5,5]], "columns": 5}', "does not read as"),
        (array_of_shape(3, 2)[:60], "does not read as"),
        (array_of_shape(10**6, 0), "found none"),
    ],
    ids=range(5),
)
def test_a_file_of_places_is_read_whole_or_refused_with_its_cause(service, content, cause):
    body = {"field": "avoid", "base64": base64.b64encode(content).decode()}
    answer = service.http.post("/v1/plans/read-file", json=body)
    assert (answer.status_code, cause in answer.text) == (422, True)


def test_a_fault_that_comes_to_light_after_a_cancel_is_remembered(acquisition):
    status = acquisition.status.model_copy(update={"ended_by": "cancel"})
    assert StatusRecord(status=status, ending_reason="Cancelled.").fault is None
    assert StatusRecord(status=status, ending_reason=f"Cancelled.{THEN}Stray.").fault == "Stray."
