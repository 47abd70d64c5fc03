"""What the API can ask of the worker. Each command names the type of its answer."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from sparse4d._api import Annotation, Ending, Missing
from sparse4d._model import Model
from sparse4d.service._driver_protocol import DriverJob
from sparse4d.service._store.records import Section

Answer = TypeVar("Answer")


class Command(Generic[Answer]):
    pass


class WorkerHealth(Model):
    not_ready: str | None
    """Why no exposure may begin."""
    device: str
    busy: dict[str, str]
    """Each busy detector's acquisition."""
    states: dict[str, int]
    counters: dict[str, int]
    stray_messages: dict[str, int]


@dataclass(frozen=True)
class Health(Command[WorkerHealth]):
    pass


@dataclass(frozen=True)
class Start(Command[str]):
    """Adopt the folder `draft` in the scratch folder. The answer is the acquisition's id."""

    draft: str
    key: str | None
    request: str


@dataclass(frozen=True)
class Extend(Command[None]):
    """`draft` is the longer list, drawn when `stored` frames were stored."""

    id: str
    draft: str
    section: Section
    stored: int
    request: str
    spends_reserve: bool = False


@dataclass(frozen=True)
class Cancel(Command[None]):
    id: str
    asked_at: float
    """In seconds since 1970. The sender may have obeyed before the worker hears of it."""


@dataclass(frozen=True)
class Delete(Command[str]):
    """The answer names what the folder has become in the scratch folder."""

    id: str


@dataclass(frozen=True)
class Annotate(Command[None]):
    id: str
    annotation: Annotation


@dataclass(frozen=True)
class ListMissing(Command[Missing]):
    id: str
    pass_number: int
    first: int


@dataclass(frozen=True)
class Reconstruct(Command[tuple[int, bool]]):
    """The answer is the new reconstruction's number, and whether it will be quick."""

    id: str
    changes: dict[str, Any]


@dataclass(frozen=True)
class CancelReconstruction(Command[None]):
    id: str
    number: int


@dataclass(frozen=True)
class WritePattern(Command[tuple[str, bool]]):
    """The answer names a scratch file, and says whether the pattern was measured."""

    id: str
    pass_number: int
    position: tuple[int, int]


@dataclass(frozen=True)
class WriteCube(Command[str]):
    """The answer names a scratch file."""

    id: str
    pass_number: int


@dataclass(frozen=True)
class Claim(Command[DriverJob | None]):
    """Hand a waiting section to one driver, once. The same `token` may ask again."""

    detector: str
    token: str


@dataclass(frozen=True)
class MayExpose(Command[bool]):
    """Whether the section that begins at `start` is still wanted."""

    id: str
    start: int
    just_armed: bool = False


@dataclass(frozen=True)
class DriverEnded(Command[None]):
    id: str
    start: int
    ending: Ending
    reason: str
