"""Plans: what an acquisition would do and cost. Nothing here exposes the specimen."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Body, Depends, Query, Response
from fastapi.concurrency import run_in_threadpool

from sparse4d._api import PlanStatus, ReadoutStatus
from sparse4d._dose import dose_map
from sparse4d._methods import METHODS
from sparse4d._plan import Plan, first_scan, plan_grid
from sparse4d._scan import grid_shape
from sparse4d._settings import MethodName
from sparse4d.service._api.answers import MEDIA_TYPES, documented
from sparse4d.service._api.backend import PassNumber, Shared
from sparse4d.service._api.planning import costed, listed
from sparse4d.service._outputs.image_file import image_npy
from sparse4d.service._outputs.png import image_png
from sparse4d.service._outputs.scan_list import Form, Format, export_positions

router = APIRouter(prefix="/plans", tags=["plans"])

_EXAMPLES: dict[str, Any] = {
    "6.25 % of the positions and of the detector": {
        "value": {"scan": {"shape": [256, 256], "ratio": 0.0625}, "readout": {"factor": 4}}
    },
    "For your own camera": {
        "value": {
            "detector": "external",
            "sensor": [256, 256],
            "scan": {"shape": [128, 192], "ratio": 0.1, "pattern": "line-hop", "dwell_ms": 1},
            "readout": {"band": [96, 64]},
            "optics": {"probe_current_pa": 5, "scan_step_nm": 0.02},
        }
    },
}
FormOfList = Annotated[
    Form, Query(description="Indices, fractions of the field, nanometres, or a mask of the grid.")
]


def _stored_plan(id: str, backend: Shared) -> PlanStatus:
    return backend.plans.get(id)


StoredPlan = Annotated[PlanStatus, Depends(_stored_plan)]


@router.post("", status_code=201)
async def make_plan(
    plan: Annotated[Plan, Body(openapi_examples=_EXAMPLES)],
    response: Response,
    backend: Shared,
    method: Annotated[
        MethodName | None, Query(description="Check that it has the optics it needs.")
    ] = None,
) -> PlanStatus:
    """Fill in a plan's defaults, and estimate its time, fluence and bytes."""
    detector = await backend.detectors.describe(plan.detector)
    made = await run_in_threadpool(costed, plan, detector)
    if method:
        METHODS[method].require(made.optics)
    await run_in_threadpool(backend.plans.keep, made, used=False)
    response.headers["Location"] = f"/v1/plans/{made.id}"
    return made


@router.get("/{id}")
async def get_plan(plan: StoredPlan) -> PlanStatus:
    """A plan with its estimate."""
    return plan


@router.get(
    "/{id}/positions.{format}", response_class=Response, responses=documented("json", "csv", "npy")
)
def get_plan_positions(
    plan: StoredPlan, format: Format, form: FormOfList = "row-col", pass_number: PassNumber = 0
) -> Response:
    """The scan list, in visiting order. With a survey, that is all that is known beforehand."""
    positions = listed(first_scan(plan), pass_number).positions
    return Response(export_positions(positions, plan, form, format), media_type=MEDIA_TYPES[format])


@router.get("/{id}/readout")
async def get_readout(plan: StoredPlan) -> ReadoutStatus:
    """The sensor's rows and columns that each frame holds."""
    grid = plan_grid(plan)
    return ReadoutStatus(
        sensor=grid.sensor,
        shape=grid.shape,
        rows=grid.rows.starts.tolist(),
        columns=grid.columns.starts.tolist(),
        binning=grid.rows.width,
    )


@router.get("/{id}/dose.{format}", response_class=Response, responses=documented("png", "npy"))
def get_dose_map(plan: StoredPlan, format: Literal["png", "npy"]) -> Response:
    """Where the dose would land: in e/nm² if the fluence is known, else against a full scan."""
    positions, shape = listed(first_scan(plan)).positions, grid_shape(plan.scan)
    dose, _ = dose_map(positions, shape, plan.optics, plan.scan.dwell_ms)
    content = image_png("dose", dose) if format == "png" else image_npy(dose)
    return Response(content, media_type=MEDIA_TYPES[format])
