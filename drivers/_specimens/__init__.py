"""Simulated specimens. Opening one needs no extra; making one needs `simulate`."""

import secrets
from pathlib import Path

from sparse4d.drivers._files import Recording, open_recording
from sparse4d.drivers._files.compact import CompactFrames

# Made by: sparse4d simulate y5si3 --compact --out y5si3.h5
BUILT_IN = Path(__file__).with_name("y5si3.h5")


def open_built_in(seed: int | None = 0) -> Recording:
    """Open the simulated Y5Si3. `seed` sets its shot noise, and None draws a fresh one."""
    recording = open_recording(BUILT_IN)
    assert isinstance(recording.source, CompactFrames)
    recording.source.seed = secrets.randbits(63) if seed is None else seed
    return recording
