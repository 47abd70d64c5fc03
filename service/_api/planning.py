"""Plans by their id, and their scan lists."""

import contextlib
import functools
import hashlib
import math
import os
import re

from sparse4d._api import PlanStatus
from sparse4d._detector import DetectorInfo
from sparse4d._plan import Plan, complete_plan, estimate, first_scan
from sparse4d._scan import Scan, grid_shape
from sparse4d._scan_list import ScanList, passes_per_cycle, scan_list
from sparse4d.service._refusal import Refusal
from sparse4d.service._store.layout import Store
from sparse4d.service._store.records import PlanRecord

_MOST_DRAFTS = 1000
_LARGEST_GRID_LISTED = 2048**2  # beyond this, an estimate does not wait for the list
_MOST_POSITIONS_DRAWN_FROM = 2**27
_SMALLEST_DRAW = 2**15


@functools.lru_cache(maxsize=4)
def listed(scan: Scan, pass_number: int = 0) -> ScanList:
    """A pass avoids the positions of those before it, so a late one costs as much as all."""
    grid = math.prod(grid_shape(scan))
    earlier = pass_number % passes_per_cycle(scan)
    if earlier * max(grid, _SMALLEST_DRAW) > _MOST_POSITIONS_DRAWN_FROM:
        raise Refusal(422, "this pass is too far ahead; ask the acquisition when it gets there")
    return scan_list(scan, pass_number)


def costed(plan: Plan, detector: DetectorInfo, *, with_jump: bool = True) -> PlanStatus:
    """The same plan always gets the same id."""
    whole = complete_plan(plan, detector)
    with_jump &= math.prod(grid_shape(whole.scan)) <= _LARGEST_GRID_LISTED
    plan_id = hashlib.sha256(whole.model_dump_json().encode()).hexdigest()[:16]
    cost = estimate(whole, detector, listed(first_scan(whole)) if with_jump else None)
    return PlanStatus(
        **dict(whole),
        id=plan_id,
        estimate=cost,
        scanner=detector.scanner,
        microscope=detector.microscope,
    )


class Plans:
    def __init__(self, store: Store) -> None:
        self._store = store

    def get(self, plan_id: str) -> PlanStatus:
        if re.fullmatch(r"[0-9a-f]{16}", plan_id):
            for used in (False, True):
                with contextlib.suppress(FileNotFoundError, ValueError):
                    return PlanRecord.read(self._store.plan(plan_id, used=used)).plan
        raise Refusal(404, f"there is no plan {plan_id[:80]!r}; post it to /v1/plans", "plan")

    def keep(self, plan: PlanStatus, *, used: bool) -> None:
        """A used plan stays for good. Of the others the newest stay."""
        path = self._store.plan(plan.id, used=used)
        PlanRecord(plan=plan).write(path, durable=used)
        drafts = [] if used else list(path.parent.glob("[!.]*"))
        if len(drafts) > _MOST_DRAFTS * 1.1:
            with contextlib.suppress(OSError):  # another request is at it too
                for draft in sorted(drafts, key=os.path.getmtime)[:-_MOST_DRAFTS]:
                    draft.unlink()
