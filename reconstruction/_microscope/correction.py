"""What every correction of the microscope offers."""

from typing import ClassVar, Protocol, Self

from sparse4d._optics import Optics
from sparse4d.reconstruction._detector.geometry import CalibrationDraft
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._numerics.workspace import Workspace


class Correction(Protocol):
    """One fault, as the samples show it."""

    name: ClassVar[str]
    """As the setting `correct` lists it."""
    alters_frames: ClassVar[bool]
    """It moves or scales them, which a method that recovers nothing must not."""

    @classmethod
    def estimate(cls, samples: Samples, optics: Optics, work: Workspace) -> Self:
        """`optics` are those that were declared."""

    @property
    def significant(self) -> bool:
        """Only then is it applied."""

    def apply(self, samples: Samples) -> Samples:
        """During a scan these are more than it was estimated from.

        The earlier ones must come out as before. `samples.frames.measure` then reads only the
        new frames, if it is given the same array each time.
        """

    def report(self, draft: CalibrationDraft) -> None:
        """Enter its values and warnings, whether or not it is significant."""
