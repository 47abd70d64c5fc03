"""Every error as RFC 9457 problem details."""

import errno
import json
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import ValidationError
from starlette.exceptions import HTTPException

from sparse4d._errors import InputError, one_line
from sparse4d._model import Model
from sparse4d.service._refusal import Refusal

MEDIA_TYPE = "application/problem+json"
_REFERENCE = "#/components/schemas/{model}"
_CONTENT = {MEDIA_TYPE: {"schema": {"$ref": _REFERENCE.format(model="Problem")}}}
RESPONSES: dict[int | str, dict[str, Any]] = {
    "4XX": {"description": "Refused. Nothing was exposed.", "content": _CONTENT},
    "5XX": {"description": "The worker is away (503) or the disk full (507).", "content": _CONTENT},
}
_MOST_FAULTS = 20


class FieldFault(Model):
    field: str
    """Its path in the request, such as `plan.scan.ratio`."""
    message: str


class Problem(Model):
    type: str = "about:blank"
    title: str
    status: int
    detail: str
    """The cause and the remedy."""
    errors: list[FieldFault] = []


def schemas() -> dict[str, Any]:
    schema = Problem.model_json_schema(ref_template=_REFERENCE)
    return {**schema.pop("$defs"), "Problem": schema}


def problem(
    status: int,
    detail: str,
    faults: Sequence[tuple[str, str]] = (),
    headers: Mapping[str, str] | None = None,
) -> Response:
    # Not through the model: the user's own text may not be valid Unicode.
    body = {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "detail": detail,
        "errors": [{"field": field, "message": message} for field, message in faults],
    }
    return Response(json.dumps(body), status, headers, MEDIA_TYPE)


def install(app: FastAPI) -> None:
    kinds = (InputError, RequestValidationError, ValidationError, HTTPException, OSError, Exception)
    for kind in kinds:
        app.add_exception_handler(kind, _answer)


async def _answer(request: Request, error: Exception) -> Response:
    match error:
        case InputError():
            faults = [(error.field, str(error))] if error.field else []
            return problem(error.status if isinstance(error, Refusal) else 422, str(error), faults)
        case RequestValidationError() | ValidationError():
            faults = [_fault(fault) for fault in error.errors()[:_MOST_FAULTS]]
            detail = "; ".join(": ".join(filter(None, fault)) for fault in faults[:5])
            return problem(422, detail, faults)
        case HTTPException():
            detail = f"{error.detail}: {request.method} {request.url.path[:200]}; see /docs"
            return problem(error.status_code, detail, headers=error.headers)
        case FileNotFoundError():
            return problem(404, "it has just been deleted")
        case OSError() if error.errno in (errno.ENOSPC, errno.EFBIG):
            return problem(507, "the data folder's disk is full; make room")
        case OSError():
            return problem(500, f"the data folder failed: {error.strerror or one_line(error)}")
    return problem(500, "the service could not do this; see its log")


def _fault(fault: Mapping[str, Any]) -> tuple[str, str]:
    if fault["type"] == "json_invalid":
        return "", f"the body is not JSON ({fault['ctx']['error']}); check its quotes and commas"
    parts = [str(part) for part in fault["loc"]]
    if parts == ["body"]:
        return "", f"{fault['msg'].removeprefix('Value error, ')} (the body is a JSON object)"
    if parts[:1] in (["body"], ["query"], ["path"], ["header"]):
        del parts[0]
    # Those with brackets name the branch of a union, not a field.
    fields = [part for part in parts if not set(part) & set("([") and part != "constrained-int"]
    return ".".join(fields)[:200], fault["msg"].removeprefix("Value error, ")
