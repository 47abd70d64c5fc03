"""Which probe positions are visited."""

from typing import Literal

from pydantic import Field

from sparse4d._model import Model, Seed, Shape

Pattern = Literal["uds", "blue-noise", "line-hop", "full"]
Order = Literal["serpentine", "raster", "progressive", "lanes"]


class Scan(Model):
    """A seeded choice of probe positions and their order."""

    shape: Shape | None = None
    """(rows, columns) of the grid. The default is the replayed recording's."""
    ratio: float = Field(0.0625, gt=0, le=1)
    """The fraction of positions to visit. The pattern `full` ignores it."""
    pattern: Pattern = "blue-noise"
    order: Order = "serpentine"
    seed: Seed = 0
    dwell_ms: float | None = Field(None, ge=1e-6, le=600_000)
    """The exposure at each position. The default is the detector's."""


def grid_shape(scan: Scan) -> tuple[int, int]:
    """Return the shape of a scan that has been through planning."""
    if scan.shape is None:
        raise ValueError("the scan has no shape yet")
    return scan.shape


def position_count(scan: Scan) -> int:
    rows, columns = grid_shape(scan)
    if scan.pattern == "full":
        return rows * columns
    return max(1, round(scan.ratio * rows * columns))
