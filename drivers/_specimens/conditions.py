"""The microscope that a specimen is simulated in."""

import math
from typing import Self

from pydantic import Field, model_validator

from sparse4d._dose import ELEMENTARY_CHARGE_C
from sparse4d._lens import Aberrations, probe_radius_nm, terms_of
from sparse4d._model import Model, Shape
from sparse4d._optics import Optics, wavelength_nm

_MAX_WORKING_BYTES = 8 * 2**30
_MAX_ELECTRONS_PER_PIXEL = 10_000  # leaves a 16-bit pixel room for channelling and noise


class Conditions(Model):
    """The defaults are those of the paper's Y5Si3 scan. Lengths in methods are ångströms."""

    scan: Shape = (256, 256)
    sensor: int = Field(128, ge=16, le=512)
    voltage_kv: float = Field(100, ge=10, le=3000)
    semiangle_mrad: float = Field(30, ge=0.1, le=200)
    scan_step_nm: float = Field(0.0108, ge=1e-4, le=10)
    detector_pixel_mrad: float = Field(1, ge=0.01, le=20)
    probe_current_pa: float = Field(20, ge=1e-6, le=1e6)
    dwell_ms: float = Field(1000 / 760, ge=1e-6, le=600_000)
    defocus_nm: float = Field(0, ge=-1000, le=1000)
    """From the specimen's middle plane."""
    aberrations: Aberrations | None = None

    @model_validator(mode="after")
    def _can_be_simulated(self) -> Self:
        if self.reach >= self.sensor // 2:
            raise ValueError(
                "the bright-field disc does not fit the sensor; raise --sensor or the pixel's angle"
            )
        if self.usable_a < self.cell_a / 4:
            raise ValueError(
                "the probe is too wide for detector pixels this coarse; "
                "lower --detector-pixel-mrad or the defocus and aberrations"
            )
        if (needed := 24 * (2 * self.reach * self.sensor) ** 2) > _MAX_WORKING_BYTES:
            raise ValueError(
                f"this needs {needed / 2**30:.0f} GiB of memory and the limit is 8; "
                "lower --sensor or raise --detector-pixel-mrad"
            )
        if self.electrons / (math.pi * self.reach**2) > _MAX_ELECTRONS_PER_PIXEL:
            raise ValueError("the counts would overflow 16 bits; lower the current or the dwell")
        return self

    @property
    def electrons(self) -> float:
        """How many fall on the specimen in one frame."""
        return self.probe_current_pa * 1e-12 * self.dwell_ms * 1e-3 / ELEMENTARY_CHARGE_C

    @property
    def scan_bytes(self) -> int:
        return 2 * math.prod(self.scan) * self.sensor**2

    @property
    def wavelength_a(self) -> float:
        return 10 * wavelength_nm(self.voltage_kv)

    @property
    def step_a(self) -> float:
        return 10 * self.scan_step_nm

    @property
    def field_a(self) -> tuple[float, float]:
        """(y, x) from the first position to the last."""
        return (self.scan[0] - 1) * self.step_a, (self.scan[1] - 1) * self.step_a

    @property
    def cell_a(self) -> float:
        """The width of the periodic cell whose reciprocal pixel is one detector pixel."""
        return self.wavelength_a / (1e-3 * self.detector_pixel_mrad)

    @property
    def usable_a(self) -> float:
        """The middle of the cell, where a probe's first five rings stay clear of its edge."""
        semiangle = 1e-3 * self.semiangle_mrad
        blur_nm = probe_radius_nm(terms_of(self.defocus_nm, self.aberrations), self.semiangle_mrad)
        probe_a = 3 * self.wavelength_a / semiangle + 10 * blur_nm
        return self.cell_a - 2 * probe_a

    @property
    def reach(self) -> int:
        """The last detector pixel, from the axis, that the aperture's soft edge touches."""
        return math.ceil(self.semiangle_mrad / self.detector_pixel_mrad - 0.5)

    @property
    def optics(self) -> Optics:
        shared = self.model_dump(include=set(Optics.model_fields))
        return Optics(**shared, centre=(self.sensor // 2,) * 2, rotation_deg=0, flip=False)


PAPER_CONDITIONS = {
    "y5si3": {},
    "defects": {},
    "interface": {
        "scan": (170, 170),
        "voltage_kv": 200,
        "scan_step_nm": 0.025,
        "probe_current_pa": 14,
        "dwell_ms": 2.5,
    },
}
