from typing import Annotated, Literal

from pydantic import Field, field_validator

from sparse4d._model import Shape
from sparse4d.drivers._network import NetworkOptions, Port

Trigger = Literal["rising", "falling", "rising-lvds", "falling-lvds", "internal"]
SettingName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_]{1,64}$")]
# Printable ASCII, but for the comma that separates a message's fields.
SettingText = Annotated[str, Field(pattern=r"^[ -+\--~]{0,255}$")]
# The detector's description and the plan's estimate rest on these.
PLANNED = {
    "ACQUISITIONPERIOD",
    "ACQUISITIONTIME",
    "CONTINUOUSRW",
    "COUNTERDEPTH",
    "FILEFORMAT",
    "NUMFRAMESTOACQUIRE",
    "ROIROWS",
}


class MerlinOptions(NetworkOptions):
    command_port: Port = 6341
    data_port: Port = 6342
    trigger: Trigger = "rising"
    """The edge that starts each frame. With `internal` the camera times itself."""
    trigger_margin: float = Field(0, ge=0, le=0.5)
    """A frame ends this share of the dwell early, so that an early trigger is not lost."""
    counter_depth: Literal[1, 6, 12, 24] | None = None
    """By default, whatever the camera is set to."""
    continuous: bool = True
    """Count while the previous frame is read. 24-bit counters cannot."""
    reduced_rows: bool | None = None
    """Whether the software takes ROIROWS. By default it is asked."""
    sensor: Shape | None = None
    """(rows, columns) of a whole frame, where IMAGEY and IMAGEX say otherwise."""
    settings: dict[SettingName, int | float | SettingText] = {}
    """Further settings, such as THRESHOLD0, sent last before each run."""

    @field_validator("settings")
    @classmethod
    def _leave_the_plan_alone(cls, settings: dict[str, float | str]) -> dict[str, float | str]:
        if taken := sorted(PLANNED.intersection(map(str.upper, settings))):
            raise ValueError(f"the plan and the other options set {taken[0]}; leave it out")
        return {name.upper(): value for name, value in settings.items()}
