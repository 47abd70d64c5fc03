"""What a user should hear about a region, or an area to avoid, before the beam moves."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._region import holds_a_position, region_mask
from sparse4d._scan import Scan, grid_shape

_MOST_POINTS = 2**21  # on the jumps; of a longer path, an even selection of jumps is followed


def place_warnings(scan: Scan, positions: NDArray[Any]) -> list[str]:
    shape, warnings = grid_shape(scan), []
    for name, polygons in (("region", scan.region or ()), ("avoid", scan.avoid)):
        idle = [n for n, polygon in enumerate(polygons, 1) if not holds_a_position(shape, polygon)]
        if idle:
            warnings.append(
                f"In `{name}`, polygon {idle[0]}{f' and {len(idle) - 1} more' * (len(idle) > 1)} "
                f"holds no position of the {shape[0]}x{shape[1]} grid, so it changes nothing. "
                "Corners are (row, column), in positions."
            )
    if scan.avoid and (share := _share_crossing(positions, ~region_mask(shape, None, scan.avoid))):
        warnings.append(
            f"{100 * share:.2g} % of the jumps between positions cross an area to avoid. The beam "
            "does not stop there, but it passes over it unless it is blanked on the way."
        )
    return warnings


def _share_crossing(positions: NDArray[Any], avoided: NDArray[np.bool_]) -> float:
    """Jumps are taken as straight."""
    jumps = np.diff(positions, axis=0)
    steps = np.abs(jumps).max(axis=1, initial=1)
    some = slice(None, None, 1 + int(steps.sum()) // _MOST_POINTS)
    starts, jumps, steps = positions[:-1][some], jumps[some], steps[some]
    jump = np.repeat(np.arange(len(steps)), steps)
    done = (np.arange(len(jump)) - (steps.cumsum() - steps)[jump]) / steps[jump]
    points = (starts[jump] + done[:, None] * jumps[jump]).round().astype(np.intp)
    return len(np.unique(jump[avoided[*points.T]])) / max(len(steps), 1)
