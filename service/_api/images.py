"""A stored revision's images as answers."""

import io
import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import Query, Request, Response
from fastapi.responses import StreamingResponse
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d._methods import METHODS
from sparse4d._report import Report
from sparse4d.service._api.answers import MEDIA_TYPES
from sparse4d.service._api.backend import PassOrAll
from sparse4d.service._outputs.figure import figure_png
from sparse4d.service._outputs.image_file import image_npy
from sparse4d.service._outputs.png import image_png, limits
from sparse4d.service._outputs.record import record_json
from sparse4d.service._outputs.styles import styled_as
from sparse4d.service._outputs.tiff import image_tiff
from sparse4d.service._refusal import Refusal
from sparse4d.service._store.images import MEASURED, RECORDED, Revision, read_revision
from sparse4d.service._store.layout import AcquisitionFolder
from sparse4d.service._store.records import Setup
from sparse4d.service._store.stored import exposure_warnings, provenance, read_reconstruction

ImageFormat = Literal["png", "npy", "tiff"]
_LARGEST_TIFF_STACK_BYTES = 2**29


@dataclass
class View:
    """An image's query."""

    passes: PassOrAll = None
    measured: Annotated[bool, Query(description="Only the frames' own values.")] = False
    low: Annotated[float | None, Query(ge=-1e30, le=1e30, description="A PNG's black.")] = None
    high: Annotated[float | None, Query(ge=-1e30, le=1e30, description="A PNG's white.")] = None
    figure: Annotated[
        bool, Query(description="A PNG for a slide, with a scale bar, a colour bar and its tags.")
    ] = False


@dataclass(frozen=True)
class Images:
    """Those of one reconstruction."""

    folder: AcquisitionFolder
    reconstruction: int
    newest_pass: int

    def revision(self, pass_number: int | None, *names: str) -> Revision:
        pass_number = self.newest_pass if pass_number is None else pass_number
        try:
            return read_revision(self.folder.images(self.reconstruction, pass_number), names)
        except FileNotFoundError:
            detail = f"pass {pass_number} has no images yet; see the acquisition's status"
            raise Refusal(404, detail) from None

    def described(self, revision: Revision) -> tuple[Report, dict[str, Any]]:
        """Return the report and the provenance for a file, which leaves the status behind."""
        made, record = read_reconstruction(self.folder, self.reconstruction), revision.record
        setup = Setup.read(self.folder.setup)
        warnings = (*exposure_warnings(self.folder, setup), *record.report.warnings)
        origin = provenance(setup, made, record.pass_number)
        origin |= {"revision": record.revision, "final": record.final}
        return record.report.model_copy(update={"warnings": warnings}), origin

    def answer(self, name: str, kind: ImageFormat, view: View, request: Request) -> Response:
        if view.figure and kind != "png":
            raise Refusal(422, "a figure is a picture; ask for .png", "figure")
        one_pass = None if view.passes == "all" else view.passes
        revision = self.revision(one_pass, name, MEASURED, RECORDED + name)
        record = revision.record
        if name not in record.report.images:
            reason = record.report.omitted.get(name) or f"choose {', '.join(record.report.images)}"
            raise Refusal(404, f"there is no image {name[:80]!r}: {reason}")
        source = source_of(revision, name, view.measured)
        headers = {"X-Revision": str(record.revision), "X-Image-Source": source}
        if view.passes == "all":
            return self._stack(name, kind, view, revision, headers)
        report, origin = (record.report, {}) if kind == "npy" else self.described(revision)
        headers["ETag"] = etag(revision, report, origin)
        if headers["ETag"] in request.headers.get("If-None-Match", ""):
            return Response(status_code=304, headers=headers)
        image = image_of(revision, name, view.measured)
        if kind == "npy":
            content = image_npy(image)
        elif kind == "tiff":
            content = image_tiff(name, image, report, origin)
        elif view.figure:
            ends, visited = limits(name, image, view.low, view.high), revision.arrays[MEASURED]
            content = figure_png(name, image, ends, source, visited, report, origin)
        else:
            notes = record_json(report, origin)
            look = styled_as(name, report)
            content = image_png(look, image, low=view.low, high=view.high, record=notes)
        return Response(content, headers=headers, media_type=MEDIA_TYPES[kind])

    def _stack(
        self, name: str, kind: ImageFormat, view: View, newest: Revision, headers: dict[str, str]
    ) -> Response:
        blank = np.full(newest.arrays[name].shape, np.nan, np.float32)
        count = self.newest_pass + 1

        def layer(number: int) -> NDArray[np.float32]:
            try:
                revision = self.revision(number, name, MEASURED, RECORDED + name)
                return image_of(revision, name, view.measured).astype(np.float32)
            except (Refusal, KeyError):
                return blank

        def pieces() -> Iterator[bytes]:
            header = io.BytesIO()
            layout = {"descr": blank.dtype.str, "fortran_order": False}
            np.lib.format.write_array_header_1_0(header, layout | {"shape": (count, *blank.shape)})
            yield header.getvalue()
            yield from (layer(number).tobytes() for number in range(count))

        if kind == "npy":
            return StreamingResponse(pieces(), headers=headers, media_type=MEDIA_TYPES[kind])
        if kind == "png" or count * blank.nbytes > _LARGEST_TIFF_STACK_BYTES:
            raise InputError(f"a stack of {count} passes does not fit a {kind}; ask for .npy")
        stack = np.stack([layer(number) for number in range(count)])
        content = image_tiff(name, stack, *self.described(newest))
        return Response(content, headers=headers, media_type=MEDIA_TYPES[kind])


def etag(revision: Revision, report: Report, origin: dict[str, Any]) -> str:
    """A file with an `origin` holds words that may change while its pixels stay."""
    record = revision.record
    version = f"{record.reconstruction}-{record.revision}-{record.frames}"
    if origin:
        words = json.dumps([origin["label"], origin["notes"], report.warnings])
        version += f"-{zlib.crc32(words.encode()):x}"
    return f'"{version}"'


def shown(folder: AcquisitionFolder) -> Images:
    status = folder.read_status()
    return Images(folder, int(status.reconstruction), status.shown_pass)


def made_by(folder: AcquisitionFolder, reconstruction: int) -> Images:
    passes = (n for n in reversed(folder.passes()) if folder.images(reconstruction, n).exists())
    return Images(folder, reconstruction, next(passes, 0))


def image_of(revision: Revision, name: str, measured: bool) -> NDArray[Any]:
    image = revision.arrays[name]
    if measured:
        image = image.astype(np.float32)
        image[~revision.arrays[MEASURED]] = np.nan
        if (recorded := revision.arrays.get(RECORDED + name)) is not None:
            image[revision.arrays[MEASURED]] = recorded  # the recovery denoises these too
    return image


def source_of(revision: Revision, name: str, measured: bool) -> str:
    """Only values that come from their own position's frame alone are called measured."""
    method, whole = revision.record.report.method, bool(revision.arrays[MEASURED].all())
    unrecovered = method in METHODS and METHODS[method].leaves_as_measured(whole)
    if RECORDED + name in revision.arrays and (measured or unrecovered):
        return "measured"
    if name in revision.record.report.model_based:
        return "model-based"
    return "derived" if unrecovered or name in ("dose", "sampled") else "recovered"
