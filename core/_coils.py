"""What slow scan coils do to a list: after a jump, the probe nears its target exponentially."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._optics import Optics, wavelength_nm
from sparse4d._report import Calibration

MOST_SMEARED = 0.1  # of the exposure
SHORT_JUMP_GAPS = 1.3  # no order makes the mean jump much shorter
_MOMENTS = 16  # of a frame's exposure, at which a lagging probe is looked at
_SETTLED = 1e-4  # what is left of a jump that no longer counts


def jump_lengths(positions: NDArray[Any]) -> NDArray[np.float64]:
    lengths: NDArray[np.float64] = np.hypot(*np.diff(positions, axis=0).T)
    return lengths


def behind(positions: NDArray[Any], lag_frames: float) -> NDArray[np.float64]:
    """Return (n, 2): from each position to where the probe is when that frame begins."""
    total = -np.diff(positions, axis=0, prepend=positions[:1]).astype(np.float64)
    carried, span = np.exp(-1 / lag_frames) if lag_frames else 0, 1
    while carried > _SETTLED:  # each round takes in twice as many of the earlier jumps
        total[span:] += carried * total[:-span]
        carried, span = carried**2, 2 * span
    return total


def approach(lag_frames: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the share of a jump that is left at some moments, and how long each one lasts."""
    if not lag_frames:
        return np.zeros(1), np.ones(1)
    moving = min(1, -lag_frames * np.log(_SETTLED))
    edges = np.append(moving * np.linspace(0, 1, _MOMENTS + 1), 1)
    return np.exp(-(edges[:-1] + edges[1:]) / 2 / lag_frames), np.diff(edges)


def probe_width_px(known: Optics | Calibration) -> float | None:
    """Return the period of the finest detail that the probe passes, in scan steps."""
    if not (known.semiangle_mrad and known.voltage_kv and known.scan_step_nm):
        return None
    return wavelength_nm(known.voltage_kv) / (2e-3 * known.semiangle_mrad * known.scan_step_nm)


def smeared_share(jumps_px: NDArray[np.float64], lag_frames: float, width_px: float) -> float:
    """Return the share of the exposure in which the probe is over `width_px` from its target."""
    shares = np.minimum(lag_frames * np.log(np.maximum(jumps_px / width_px, 1)), 1)
    return float(shares.sum() / max(len(shares), 1))


def smear_warning(
    jumps_px: NDArray[np.float64], lag_frames: float, gap_px: float, width_px: float | None
) -> str | None:
    """Without the probe's width, the gap between positions is the finest detail of interest."""
    share = smeared_share(jumps_px, lag_frames, max(width_px or gap_px, 1))
    if share <= MOST_SMEARED:
        return None
    if jumps_px.mean() > SHORT_JUMP_GAPS * gap_px:
        cure = f"Use the order lanes, whose jumps are about {gap_px:.2g} positions long."
    else:
        cure = (
            "The jumps are already as short as the order lanes makes them. Give each frame more "
            "time, with a current that is lower to match."
        )
    return (
        f"The scan coils lag by {lag_frames:.2g} frames and the mean jump is "
        f"{jumps_px.mean():.3g} positions, so the probe is still on its way for "
        f"{100 * share:.0f} % of the exposure. That smears the frames, and no correction undoes "
        f"it. {cure}"
    )
