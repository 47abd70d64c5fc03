"""The table of methods: what each needs and can do. No other code compares a method's name.

A method's code is the module of its name in `reconstruction/_methods`. The table is kept apart
from it, so that the API, the page and the command line can read it without the numerics.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from sparse4d._errors import InputError

if TYPE_CHECKING:
    from sparse4d._optics import Optics
    from sparse4d._report import Calibration
    from sparse4d._settings import BpfaSettings

_BPFA_FLAGS = {
    **{name: f"--{name.replace('_', '-')}" for name in ("patch", "atoms", "batch_size", "epochs")},
    **{"a": "--prior-a", "b": "--prior-b", "seed": "--bpfa-seed"},
}
_SIZES = frozenset({"patch", "atoms", "seed"})
_SCALE = frozenset({"semiangle_mrad", "detector_pixel_mrad"})  # the disc gives one from the other


@dataclass(frozen=True)
class Method:
    name: str
    title: str
    """For the page's menu."""
    needs: frozenset[str] = frozenset()
    """The fields of `Optics` that it cannot work without."""
    recovers: bool = True
    """It estimates the positions that were not visited, and so has a quality figure."""
    fits: bool = True
    """It learns from the frames, so it changes measured values too, and has a state to save."""
    has_dictionary: bool = False
    """`--save-model` has something to write."""
    bpfa: frozenset[str] = frozenset()
    """The fields of `BpfaSettings` that it heeds."""
    forecast: bool = False
    """A stop rule may expect the gain over interpolation that `joint` has."""
    slow: bool = False
    """It may take minutes, for which the next scan's images must not wait."""
    model_based: bool = False
    """It fits a physical model of the specimen and the probe, and its images are tagged so."""

    @property
    def live(self) -> "Method":
        """The quick method that stands in for it while the scan runs."""
        return METHODS["interpolate"] if self.recovers else self

    def leaves_as_measured(self, whole_scan: bool) -> bool:
        """Whether its images hold nothing but the frames' own values."""
        return not self.fits and (whole_scan or not self.recovers)

    def unheeded(self, bpfa: "BpfaSettings") -> tuple[str, ...]:
        """Return a warning if any of the `BpfaSettings` that were chosen change nothing."""
        idle = [name for name in bpfa.model_dump(exclude_defaults=True) if name not in self.bpfa]
        if not idle:
            return ()
        names = ", ".join(f"bpfa.{name} ({_BPFA_FLAGS[name]})" for name in idle)
        *first, last = (other.name for other in METHODS.values() if other.bpfa >= set(idle))
        users = " or ".join(filter(None, (", ".join(first), last)))
        return (f"The method {self.name} does not use {names}. Only the method {users} does.",)

    def require_calibrated(self, known: "Calibration") -> None:
        """Refuse a calibration that lacks a value it needs."""
        self._refuse(sorted(name for name in self.needs if getattr(known, name) is None))

    def require(self, optics: "Optics") -> None:
        """Refuse optics that lack a value which it needs, and which no frames could supply."""
        missing = sorted(name for name in self.needs - _SCALE if getattr(optics, name) is None)
        if self.needs & _SCALE and not any(getattr(optics, name) for name in _SCALE):
            missing.append("semiangle_mrad (or detector_pixel_mrad)")
        self._refuse(missing)

    def _refuse(self, missing: list[str]) -> None:
        if missing:
            names = " and ".join(filter(None, (", ".join(missing[:-1]), missing[-1])))
            raise InputError(
                f"the method {self.name} needs {names}; declare "
                f"{'them' if missing[1:] else 'it'}, or choose another method",
                f"optics.{missing[0].split()[0]}",
            )


METHODS = {
    method.name: method
    for method in (
        Method("joint", "Joint", has_dictionary=True, bpfa=_SIZES, forecast=True),
        Method(
            "multislice",
            "Multislice fit (slow)",
            needs=frozenset({"voltage_kv", "scan_step_nm", *_SCALE}),
            bpfa=_SIZES,
            slow=True,
            model_based=True,
        ),
        Method(
            "per-pixel",
            "BPFA per pixel (slow)",
            has_dictionary=True,
            bpfa=frozenset(_BPFA_FLAGS),
            slow=True,
        ),
        Method("interpolate", "Interpolate", fits=False),
        Method("none", "None", recovers=False, fits=False),
    )
}
DEFAULT_METHOD = "joint"
