"""An acquisition's life as one table. No clock, no disk, no sockets."""

from enum import Enum, auto
from typing import NamedTuple

from sparse4d._api import AcquisitionStatus, Ending, FrameCounts, State

# These end a scan on purpose, so what they leave unvisited is saved dose and not missing.
DELIBERATE: tuple[Ending, ...] = ("plan", "quality", "fluence", "time", "cancel")


class Phase(Enum):
    ARMING = auto()  # the camera is not ready for this pass, so the beam has not moved
    READY = auto()  # it is, and no frame of this pass has come
    ACQUIRING = auto()
    RESENDING = auto()  # the sender is through, and frames that it sent are not here
    DRAINING = auto()  # the exposure has ended, and frames may be on their way
    OVER = auto()


class Event(Enum):
    ARMED = auto()
    MESSAGE = auto()  # frames, or a sender's end, that tell something new
    GAPS = auto()
    NEXT_PASS = auto()
    END = auto()  # for any `Ending`; each exposing phase also ends when its patience runs out
    DRAINED = auto()
    EXTEND = auto()


# fmt: off
_NEXT: dict[tuple[Phase, Event], Phase] = {
    (Phase.ARMING,    Event.ARMED):     Phase.READY,
    (Phase.ARMING,    Event.MESSAGE):   Phase.ACQUIRING,
    (Phase.READY,     Event.MESSAGE):   Phase.ACQUIRING,
    (Phase.ACQUIRING, Event.MESSAGE):   Phase.ACQUIRING,
    (Phase.ACQUIRING, Event.GAPS):      Phase.RESENDING,

    (Phase.ARMING,    Event.NEXT_PASS): Phase.ARMING,
    (Phase.READY,     Event.NEXT_PASS): Phase.ARMING,
    (Phase.ACQUIRING, Event.NEXT_PASS): Phase.ARMING,

    (Phase.ARMING,    Event.END):       Phase.DRAINING,
    (Phase.READY,     Event.END):       Phase.DRAINING,
    (Phase.ACQUIRING, Event.END):       Phase.DRAINING,
    (Phase.RESENDING, Event.END):       Phase.DRAINING,

    (Phase.DRAINING,  Event.MESSAGE):   Phase.DRAINING,
    (Phase.DRAINING,  Event.DRAINED):   Phase.OVER,
    (Phase.OVER,      Event.MESSAGE):   Phase.DRAINING,
    (Phase.OVER,      Event.EXTEND):    Phase.ARMING,
}
# fmt: on
ARMED_PHASES = (Phase.READY, Phase.ACQUIRING, Phase.RESENDING)
EXPOSING_PHASES = (Phase.ARMING, *ARMED_PHASES)


class End(NamedTuple):
    by: Ending
    reason: str
    at: float = 0
    """In seconds since 1970, if this worker saw it."""


def phase_of(status: AcquisitionStatus) -> Phase:
    """Return where a stored status has left off."""
    return Phase.OVER if status.ended_by else Phase.READY if status.ready else Phase.ARMING


def after(phase: Phase, event: Event) -> Phase | None:
    """Return the phase that follows, whose clock starts afresh, or None if nothing changes."""
    return _NEXT.get((phase, event))


def final_state(ended_by: Ending, frames: FrameCounts) -> State:
    if ended_by == "cancel":
        return "cancelled"
    if ended_by == "detector" and not frames.stored:
        return "failed"
    return "complete" if ended_by in DELIBERATE and not frames.missing else "incomplete"
