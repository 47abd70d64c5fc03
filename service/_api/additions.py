"""The positions that an extension adds, and the fluence where they gather."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._api import AcquisitionStatus, ExtendRequest, PlanStatus
from sparse4d._density import densest_share
from sparse4d._region import region_mask
from sparse4d._scan import Scan, allowed_mask, exposed_area, grid_shape
from sparse4d._scan_list import Mask, ScanList, extension
from sparse4d._steering import STEERING_IMAGES
from sparse4d.service._api import checks
from sparse4d.service._config import Limits
from sparse4d.service._refusal import Refusal, no_reserve
from sparse4d.service._store.images import read_revision
from sparse4d.service._store.layout import AcquisitionFolder
from sparse4d.service._store.records import Setup


@dataclass(frozen=True)
class Addition:
    listed: ScanList
    affordable: int
    """How many of them the stop rule's fluence pays for."""
    densest_share: float | None
    """As in `Section`."""


def area_of(scan: Scan, asked: ExtendRequest) -> Mask:
    area = allowed_mask(scan) & region_mask(grid_shape(scan), asked.region)
    if not area.any():
        detail = "the region holds no position that the plan allows"
        raise Refusal(422, f"{detail}; give its corners as (row, column), in positions", "region")
    return area


def count_of(asked: ExtendRequest, status: AcquisitionStatus, area: Mask) -> int:
    if asked.ratio is not None:
        return max(1, round(asked.ratio * np.count_nonzero(area)))
    if count := asked.count or status.reserved:
        return count
    raise no_reserve()


def images_to_steer_by(
    folder: AcquisitionFolder, scan: Scan, status: AcquisitionStatus
) -> list[NDArray[Any]]:
    if scan.pattern == "line-hop":
        detail = "steering needs the long jumps that the pattern line-hop avoids"
        raise Refusal(422, f"{detail}; leave steer out, or give a region", "steer")
    path = folder.images(int(status.reconstruction), 0)
    if not (images := read_revision(path, STEERING_IMAGES).arrays if path.exists() else None):
        detail = f"there is no image to steer by (one of {', '.join(STEERING_IMAGES)})"
        raise Refusal(409, f"{detail}; leave steer out, or reconstruct it first", "steer")
    return list(images.values())


def choose(
    setup: Setup,
    plan: PlanStatus,
    asked: ExtendRequest,
    visits: NDArray[np.int32],
    count: int,
    images: list[NDArray[Any]] | None,
    limits: Limits,
) -> Addition:
    """Refuse what would pass the fluence limit. `plan` has the optics as they are known now."""
    scan, before = plan.scan, len(visits)
    area, visited = area_of(scan, asked), np.zeros(grid_shape(scan), bool)
    visited[tuple(visits.T)] = True
    if not (asked.steer or asked.region or setup.sections[-1].densest_share):
        checks.check_fluence(plan, before + count, limits)
        affordable = checks.within_budget(count, asked.stop, plan, before)
        return Addition(extension(scan, visited, count), affordable, None)
    more = extension(scan, visited, count, area, images)

    def densest(played: int) -> float:
        after = visited.copy()
        after[tuple(more.positions[:played].T)] = True
        twice = (before + played) / after.sum()  # a second exposure counts again
        return float(twice * max(densest_share(after, allowed_mask(scan)), after[area].mean()))

    affordable = count
    if asked.stop and (budget := checks.budget_visits(asked.stop, plan)):
        share = budget / exposed_area(scan)
        if not (affordable := bisect_right(range(1, count + 1), share, key=densest)):
            detail = "one more position would pass the budget where positions lie closest"
            raise Refusal(422, f"{detail}; raise it", "stop.fluence_e_nm2")
    peak = densest(affordable)
    checks.check_peak_fluence(plan, peak, limits, "count" if asked.ratio is None else "ratio")
    return Addition(more, affordable, peak)
