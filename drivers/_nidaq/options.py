import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from sparse4d._model import Model
from sparse4d.drivers._network import Host, Port

Volts = Annotated[float, Field(ge=-10, le=10)]
Number = Annotated[int, Field(ge=0, le=31)]
_OF_ONE_CLOCK = {
    "generator": ("trigger_line", "settle_us", "blank_while_settling"),
    "camera": ("clock_terminal", "clock_edge"),
}


class NidaqOptions(Model):
    device: str = Field("Dev1", pattern=r"^[A-Za-z0-9_][A-Za-z0-9_-]{0,99}$")
    """The card's name in NI MAX."""
    host: Host | None = None
    """A computer that runs NI's gRPC Device Server. By default the card is in this one."""
    port: Port = 31763
    timeout_s: float = Field(5, gt=0, le=600)
    """How long that server may take to answer."""
    x_volts: tuple[Volts, Volts]
    """The voltages at the left and the right edge, which are never exceeded."""
    y_volts: tuple[Volts, Volts]
    """Those at the top and the bottom edge."""
    park_volts: tuple[Volts, Volts] | None = None
    """(X, Y) between scans. By default the top left corner."""
    x_output: Number = 0
    """The analogue output for X."""
    y_output: Number = 1
    """The one for Y."""
    field_fraction: float = Field(1, gt=0, le=1)
    """The share of the range that the scan's longer side spans."""
    rotation_deg: float = Field(0, ge=-360, le=360)
    """Turns the scan about its centre, from +x towards +y."""
    blanker_line: Number
    """The blanker's line of port 0."""
    blanked_level: Literal["high", "low"]
    """The blanker line's level that blanks."""
    clock: Literal["generator", "camera"] = "generator"
    """Which of the two times the scan."""
    trigger_line: Number = 0
    """The trigger's line, high for the dwell at each position."""
    settle_us: float = Field(50, ge=0.1, le=1e5)
    """The wait between each move and its trigger."""
    blank_while_settling: bool = False
    """Saves that dose, if the blanker is fast enough."""
    clock_terminal: str = Field("PFI0", pattern=r"^[A-Za-z][A-Za-z0-9_]{0,39}$")
    """The input for the camera's clock."""
    clock_edge: Literal["rising", "falling"] = "rising"
    """The edge with which the camera begins a frame."""
    watchdog_s: float = Field(2, ge=0, le=30)
    """The card blanks if the driver is silent for this long. 0 is for a card that cannot."""

    @property
    def park(self) -> tuple[float, float]:
        return self.park_volts or (self.x_volts[0], self.y_volts[0])

    @model_validator(mode="after")
    def _stays_within_the_range(self) -> Self:
        for name, ends, parked in zip("xy", (self.x_volts, self.y_volts), self.park, strict=True):
            if ends[0] == ends[1]:
                raise ValueError(f"{name}_volts spans nothing; give the voltage at each edge")
            if not min(ends) <= parked <= max(ends):
                raise ValueError(f"park_volts lies outside {name}_volts; move it inside")
        angle = math.radians(self.rotation_deg)
        most = 1 / (abs(math.cos(angle)) + abs(math.sin(angle)))
        if self.field_fraction > most + 1e-9:
            raise ValueError(
                f"turned by {self.rotation_deg:g}°, the field's corners would leave the voltage "
                f"range; set field_fraction to {math.floor(most * 1e3) / 1e3:g} or less"
            )
        return self

    @model_validator(mode="after")
    def _is_wired_soundly(self) -> Self:
        if self.x_output == self.y_output:
            raise ValueError("x_output and y_output are the same; give each its own")
        if self.clock == "generator" and self.trigger_line == self.blanker_line:
            raise ValueError("trigger_line and blanker_line are the same; give each its own")
        for clock, names in _OF_ONE_CLOCK.items():
            if clock != self.clock and (idle := sorted(self.model_fields_set & set(names))):
                raise ValueError(f'{idle[0]} has an effect only with clock = "{clock}"; remove it')
        if 0 < self.watchdog_s < 0.1:
            raise ValueError("the driver cannot keep a watchdog_s below 0.1; raise it")
        return self
