"""HyperSpy's axes and metadata, which lie alike in its HDF5 and Zarr files."""

from collections.abc import Callable, Mapping
from typing import Any

from sparse4d.drivers._files.axis_order import Hints
from sparse4d.drivers._files.contents import Contents
from sparse4d.drivers._files.own_attributes import plain
from sparse4d.drivers._files.units import UNKNOWN

Attributes = Callable[[str], Mapping[str, Any]]
"""Gives the attributes of a group beside the frames, or none if there is no such group."""

_MICROSCOPE = "metadata/Acquisition_instrument/TEM"


def hyperspy_hints(attributes: Attributes, dimensions: int) -> Hints:
    axes = [attributes(f"axis-{axis}") for axis in range(dimensions)]
    # Which axes navigate is no proof: HyperSpy takes any file's last two for the detector's.
    return Hints(
        [
            (float(axis["scale"]), str(plain(axis.get("units", ""))))
            if "scale" in axis
            else UNKNOWN
            for axis in axes
        ]
    )


def read_hyperspy_optics(attributes: Attributes, contents: Contents) -> None:
    stated = {name: plain(value) for name, value in attributes(_MICROSCOPE).items()}
    numbers = {name: value for name, value in stated.items() if isinstance(value, int | float)}
    for ours, theirs in (("voltage_kv", "beam_energy"), ("semiangle_mrad", "convergence_angle")):
        contents.optics[ours] = numbers.get(theirs) or None
    contents.dwell_ms = 1e3 * numbers.get("dwell_time", 0) or None
