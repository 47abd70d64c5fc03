"""What a sweep is asked to do."""

from dataclasses import dataclass
from itertools import product
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from sparse4d._model import Model, Seed, Side
from sparse4d._scan import Pattern
from sparse4d._settings import MethodName

Reference = Literal["raw", "bpfa"]
Ratio = Annotated[float, Field(gt=0, le=1)]

REFERENCE_TEXT: dict[Reference, str] = {
    "raw": "the raw full data",
    "bpfa": "the full data passed through the method joint",
}


@dataclass(frozen=True)
class Point:
    """One way to sample and recover."""

    method: MethodName
    pattern: Pattern
    ratio: float
    factor: int

    def __str__(self) -> str:
        return (
            f"{percent(self.ratio)} of the positions ({self.pattern}), "
            f"detector factor {self.factor}, method {self.method}"
        )


class Study(Model):
    """The grid to cross, and the quality to look for in it."""

    probe_ratios: tuple[Ratio, ...] = Field(max_length=32)
    detector_factors: tuple[Side, ...] = Field(max_length=8)
    methods: tuple[MethodName, ...]
    patterns: tuple[Literal["uds", "blue-noise", "line-hop"], ...]
    seed: Seed = 0
    dwell_ms: float | None = Field(None, ge=1e-6, le=600_000)
    reference: Reference = "raw"
    judge: tuple[str, ...] = ()
    """The images that must meet the quality. The default is the phase, or else all."""
    min_psnr_db: float | None = None
    min_ssim: float | None = Field(None, ge=-1, le=1)
    simulated: bool = False
    """Says so for a file that does not say it itself."""

    @model_validator(mode="after")
    def _has_points(self) -> Self:
        if not (self.probe_ratios and self.detector_factors and self.methods and self.patterns):
            raise ValueError("a list of the grid is empty; give it a value, or leave its flag out")
        return self

    @property
    def ratios(self) -> list[float]:
        return sorted(set(self.probe_ratios))

    @property
    def factors(self) -> list[int]:
        return sorted(set(self.detector_factors), reverse=True)

    @property
    def series(self) -> list[tuple[MethodName, Pattern]]:
        """Each method with each pattern, and `none` for the contrast with no inpainting."""
        methods: tuple[MethodName, ...] = (*self.methods, "none")
        return list(dict.fromkeys(product(methods, self.patterns)))

    @property
    def points(self) -> list[Point]:
        """The whole grid, the quickest first."""
        return [
            Point(method, pattern, ratio, factor)
            for factor, ratio, (method, pattern) in product(self.factors, self.ratios, self.series)
        ]

    @property
    def reference_point(self) -> Point:
        return RAW if self.reference == "raw" else Point("joint", "full", 1.0, 1)


RAW = Point("none", "full", 1.0, 1)


def percent(fraction: float) -> str:
    return f"{100 * fraction:.5g} %"
