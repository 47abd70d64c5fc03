"""What the client raises."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import NDArray


class ServiceError(OSError):
    """The service refused or failed. The message is its own."""

    def __init__(
        self, message: str, status: int | None = None, fields: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        """The HTTP status, if there was one."""
        self.fields = dict(fields or {})
        """What is wrong with each field at fault, such as `plan.scan.ratio`."""


class UnreachableError(ServiceError):
    """The service did not answer, however often it was asked."""


class FramesNotStoredError(ServiceError):
    """The service never confirmed some frames. They are handed back, so that they can be kept."""

    def __init__(self, message: str, unconfirmed: Sequence[tuple[int, NDArray[Any]]] = ()) -> None:
        super().__init__(message)
        self.unconfirmed = list(unconfirmed)
        """Runs of frames, each as (index of its first in the scan list, frames)."""
