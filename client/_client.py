"""The service as a whole: its detectors, plans and acquisitions."""

from collections.abc import Mapping
from typing import Any, Literal, Self
from urllib.parse import quote

from sparse4d._api import AcquisitionPage, AcquisitionStatus, DetectorStatus, PlanStatus, Stop
from sparse4d._optics import Optics
from sparse4d._plan import Plan
from sparse4d._settings import Settings
from sparse4d.client._acquisition import Acquisition
from sparse4d.client._connection import Connection, as_json, expose, given, parse

Fields = Mapping[str, Any]


class Client(Connection):
    """A sparse4d service. Wherever a model is asked for, a dict of its fields will do.

    >>> acquisition = Client().acquire({"scan": {"ratio": 0.0625}})
    >>> acquisition.wait()
    >>> phase = acquisition.image("phase")
    """

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Client({self.url!r})"

    def detectors(self) -> list[DetectorStatus]:
        listed = self.request("GET", "/v1/detectors").json()
        return [DetectorStatus.model_validate(detector, extra="ignore") for detector in listed]

    def plan(self, plan: Plan | Fields | None = None) -> PlanStatus:
        """Return the plan with its defaults and its estimate. Nothing is exposed."""
        return parse(PlanStatus, self.request("POST", "/v1/plans", json=as_json(plan or {})).text)

    def acquire(
        self,
        plan: Plan | Fields | str | None = None,
        *,
        optics: Optics | Fields | None = None,
        reconstruction: Settings | Fields | None = None,
        stop: Stop | Fields | None = None,
        repeats: int | Literal["until-cancelled"] | None = None,
        label: str | None = None,
        idempotency_key: str | None = None,
    ) -> Acquisition:
        """Start exposing `plan` (or the plan with that id), and return once the detector is armed.

        Ctrl-C before then calls the scan off. If the plan has a `survey`, the result's `wait` or
        `follow` steers the rest of its positions when the survey's images are made.

        Retries within this call never start a second exposure. To extend that promise over
        several calls, as after a crash of your own program, give each the same `idempotency_key`.
        """
        body = given(
            plan=plan.id if isinstance(plan, PlanStatus) else plan,
            optics=optics,
            reconstruction=reconstruction,
            stop=stop,
            repeats=repeats,
            label=label,
        )
        answer = expose(self, "/v1/acquisitions", body, idempotency_key)
        return Acquisition(self, parse(AcquisitionStatus, answer.text), _started_here=True)

    def acquisition(self, id: str) -> Acquisition:
        """Return a running or stored acquisition."""
        answer = self.request("GET", f"/v1/acquisitions/{quote(id, safe='')}")
        return Acquisition(self, parse(AcquisitionStatus, answer.text))

    def acquisitions(
        self, limit: int = 50, offset: int = 0, *, q: str | None = None
    ) -> list[Acquisition]:
        """Return acquisitions, newest first. `q` searches their labels and notes."""
        query = given(limit=limit, offset=offset, q=q)
        answer = self.request("GET", "/v1/acquisitions", params=query)
        return [Acquisition(self, status) for status in parse(AcquisitionPage, answer.text).items]
