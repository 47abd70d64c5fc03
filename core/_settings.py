"""How frames are turned into images."""

from typing import TYPE_CHECKING, Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from sparse4d._methods import DEFAULT_METHOD, METHODS
from sparse4d._model import MAX_SIDE, Model, Name, Seed

if TYPE_CHECKING:
    MethodName = str
else:
    MethodName = Literal[tuple(METHODS)]
Fault = Literal["lens", "drift", "lag", "current"]
FAULTS: tuple[Fault, ...] = get_args(Fault)

BUILT_IN_IMAGES = (
    *("phase", "amplitude", "laadf", "abf", "bf", "dpc", "com_y", "com_x", "com_magnitude"),
    *("com_angle", "com_field", "charge_density", "icom", "uncertainty", "dose", "sampled"),
)
NOT_OF_THE_SPECIMEN = ("uncertainty", "dose", "sampled")
# Their files would collide with ours, or with a Windows device.
_RESERVED = {*BUILT_IN_IMAGES, "overview", "con", "prn", "aux", "nul"} | {
    f"{port}{number}" for port in ("com", "lpt") for number in range(10)
}

Distance = Annotated[float, Field(ge=0, le=1e5)]
Offset = Annotated[float, Field(ge=-1e5, le=1e5)]
Angle = Annotated[float, Field(ge=-720, le=720)]
SensorIndex = Annotated[int, Field(ge=0, lt=MAX_SIDE)]


class VirtualDetector(Model):
    """An annulus, a sector of one, or an off-axis disc."""

    name: Name = "virtual"
    unit: Literal["mrad", "px", "disc"] = "mrad"
    """`mrad` and `disc`, the bright-field disc's radius, are measured along the scan axes.

    `px` is raw sensor pixels, and needs no optics.
    """
    inner: Distance = 0
    outer: Distance
    offset: tuple[Offset, Offset] = (0, 0)
    """(y, x) of its centre from the optical axis."""
    sector_deg: tuple[Angle, Angle] | None = None
    """From and to, turning from +x towards +y."""

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if self.inner >= self.outer:
            raise ValueError("outer must be larger than inner")
        if self.name.lower() in _RESERVED:
            raise ValueError(f"the name {self.name} is taken; choose another")
        return self


class BpfaSettings(Model):
    """The patches of `joint` and the BPFA of `per-pixel`. What is left out suits the data."""

    patch: int | None = Field(None, ge=2, le=64)
    """B: the side of a patch, in scan positions."""
    atoms: int | None = Field(None, ge=2, le=512)
    """K: the size of the dictionary."""
    a: float | None = Field(None, gt=0, le=1e9)
    b: float | None = Field(None, gt=0, le=1e9)
    """An atom's probability of use has the prior Beta(a/K, b(K-1)/K)."""
    batch_size: int | None = Field(None, ge=1, le=2**20)
    epochs: int | None = Field(None, ge=1, le=1000)
    seed: Seed = 0


class Settings(Model):
    """The choices that can be changed after the exposure."""

    method: MethodName = DEFAULT_METHOD
    virtual_detectors: tuple[VirtualDetector, ...] = Field((), max_length=32)
    bpfa: BpfaSettings = BpfaSettings()
    correct: tuple[Fault, ...] = Field(FAULTS, max_length=16)
    """The microscope's faults to look for. Each is corrected only if the frames show it."""
    com_radius_px: Distance | None = None
    """The centre of mass is taken within this radius. The default is the bright-field disc.

    If a field moves the whole disc, the default is a radius that holds it.
    """
    descan: Literal["auto", "off"] | tuple[tuple[Offset, Offset], tuple[Offset, Offset]] = "auto"
    """The disc's drift in sensor pixels: (row, column) per scan row, then per scan column."""
    bad_pixels: (
        Literal["auto"]
        | Annotated[tuple[tuple[SensorIndex, SensorIndex], ...], Field(max_length=4096)]
    ) = "auto"
    """Sensor pixels (row, column) to leave out."""
    saturation_counts: float | None = Field(None, gt=0)
    """A sensor pixel at or above this value is full. The default is its counter's top."""
    memory_mib: int | None = Field(None, ge=1, le=2**20)
    """The work space for frames and for the phase. Larger jobs run in pieces."""

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        names = [detector.name.lower() for detector in self.virtual_detectors]
        if len(set(names)) < len(names):
            raise ValueError("two virtual detectors share a name; give each its own")
        return self
