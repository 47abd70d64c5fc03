"""Puts the routes together."""

from fastapi import FastAPI

from sparse4d import __version__
from sparse4d.service import _page
from sparse4d.service._api import (
    acquisition_routes,
    bundle_routes,
    cancel_routes,
    detector_routes,
    download_routes,
    history_routes,
    image_routes,
    monitoring,
    places_routes,
    plan_routes,
    problems,
    reconstruction_routes,
)
from sparse4d.service._api.backend import Backend

_DESCRIPTION = """\
Plan a sparse scan, run it, and fetch its images while it runs.

Only `POST /v1/acquisitions` and `POST /v1/acquisitions/{id}/extend` expose the specimen. Send an
`Idempotency-Key` with both, and a retry never exposes twice. Pairs are (row, column). Errors are
RFC 9457 problem details. A service with keys needs `Authorization: Bearer TOKEN`.
"""


def make_app(backend: Backend | None) -> FastAPI:
    """Without a backend it can only describe itself."""
    app = FastAPI(
        title="sparse4d",
        version=__version__,
        description=_DESCRIPTION,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        separate_input_output_schemas=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.backend = backend
    for routes in (
        *(cancel_routes, detector_routes, plan_routes, places_routes),
        *(acquisition_routes, history_routes),
        *(image_routes, bundle_routes, reconstruction_routes, download_routes),
    ):
        app.include_router(routes.router, prefix="/v1", responses=problems.RESPONSES)
    app.include_router(detector_routes.for_drivers, include_in_schema=False)
    app.include_router(monitoring.router)
    problems.install(app)
    _page.mount(app)
    schema = app.openapi()
    schema["components"]["schemas"] |= problems.schemas()
    schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    schema["security"] = [{}, {"token": []}]
    return app
