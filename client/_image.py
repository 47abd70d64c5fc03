"""An image with what is needed to read it."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sparse4d._report import Calibration
from sparse4d.client._notebook import figure_html


@dataclass(frozen=True, eq=False)
class Image:
    """Pixels and their calibration. NumPy and Matplotlib take it as an array."""

    name: str
    data: NDArray[Any] = field(repr=False)
    """(rows, columns); `com_field` has a third axis of RGB. NaN where there is no estimate."""
    unit: str
    calibration: Calibration = field(repr=False)
    source: Literal["measured", "derived", "recovered", "model-based"]
    """`measured`: each value comes from its own position's frame. `derived`: computed over the
    field, with no recovery. `recovered`: the recovery had a part in it. `model-based`: so had
    a model of the specimen and the probe."""
    simulated: bool
    revision: int
    psnr_db: float | None = None
    """The expected quality against a full scan, where it could be judged."""
    warnings: tuple[str, ...] = ()

    @property
    def pixel_size_nm(self) -> float | None:
        """The scan step. None for a diffraction pattern, or if nobody declared it."""
        return None if self.name == "pattern" else self.calibration.scan_step_nm

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.data, dtype=dtype, copy=copy)

    def _repr_html_(self) -> str:
        notes = [f"{self.name}: {self.source}" + (", simulated" if self.simulated else "")]
        if self.pixel_size_nm:
            notes.append(f"{self.data.shape[1] * self.pixel_size_nm:.3g} nm wide")
        if self.psnr_db is not None:
            notes.append(f"expected PSNR {self.psnr_db:.1f} dB")
        return figure_html(self.data, self.unit, notes)
