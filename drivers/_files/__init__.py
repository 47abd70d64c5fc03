"""Reads what labs have on disk: recorded frames, positions, images and references."""

from sparse4d.drivers._files.formats import open_recording
from sparse4d.drivers._files.images import read_image, read_pixel_nm, read_reference
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.positions import read_positions
from sparse4d.drivers._files.recording import Recording

__all__ = [
    "FileOptions",
    "Recording",
    "open_recording",
    "read_image",
    "read_pixel_nm",
    "read_positions",
    "read_reference",
]
