"""What is known about the microscope."""

import math
from typing import Annotated

from pydantic import Field

from sparse4d._changes import changed
from sparse4d._lens import Aberrations
from sparse4d._model import Model

SensorCoordinate = Annotated[float, Field(ge=-1e5, le=1e5)]


class Optics(Model):
    """The instrument's settings. What is left out comes from the file or the data, if it can."""

    voltage_kv: float | None = Field(None, ge=0.1, le=10_000)
    semiangle_mrad: float | None = Field(None, ge=1e-3, le=1000)
    """The probe's convergence semi-angle."""
    scan_step_nm: float | None = Field(None, ge=1e-5, le=1e7)
    detector_pixel_mrad: float | None = Field(None, ge=1e-5, le=1000)
    """The size of one pixel of the full sensor, whatever is read."""
    probe_current_pa: float | None = Field(None, ge=1e-6, le=1e9)
    centre: tuple[SensorCoordinate, SensorCoordinate] | None = None
    """The optical axis as (row, column) of the full sensor."""
    disc_radius_px: float | None = Field(None, ge=0.1, le=1e5)
    """The bright-field disc's radius in sensor pixels."""
    rotation_deg: float | None = Field(None, ge=-360, le=360)
    """Turns a detector vector, from +x towards +y, onto the scan axes."""
    flip: bool | None = None
    """Negates y about the centre before the rotation. False if only a rotation is given."""
    defocus_nm: float | None = Field(None, ge=-1e6, le=1e6)
    """Positive focuses below the specimen."""
    aberrations: Aberrations | None = None
    """By Krivanek's "nm", such as "12" or "21": the size in nm, and the angle on the scan axes."""
    lag_frames: float | None = Field(None, ge=0, le=10)
    """The scan coils' time constant, over the time that a frame lasts."""
    thickness_nm: float | None = Field(None, ge=0.01, le=10_000)
    """The specimen's, roughly: a hint for a method that fits a model of it."""

    def over(self, fallback: "Optics") -> "Optics":
        """Return these optics with their gaps filled from `fallback`."""
        return changed(fallback, self.model_dump(exclude_none=True))


def wavelength_nm(voltage_kv: float) -> float:
    """Return the relativistic wavelength of an electron."""
    volts = voltage_kv * 1e3
    return 1.226426 / math.sqrt(volts * (1 + 0.978476e-6 * volts))
