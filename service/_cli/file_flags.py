"""The flags that say what a recorded file does not say itself."""

import inspect
from pathlib import Path
from typing import Annotated, Any

from sparse4d.service._cli.options import flag_group, pair, panel

_file = panel("The recorded file")
_raw = panel("Raw files")


def _file_options(
    scan: Annotated[str | None, _file("The grid, without flyback frames.", metavar="RxC")] = None,
    positions: Annotated[
        Path | None, _file("Each frame's position; for a 4D file, the frames to use.")
    ] = None,
    axis_order: Annotated[str | None, _file("row,col or x,y, if no header says.")] = None,
    recorded_factor: Annotated[
        int, _file("Frames hold every F-th row and column.", metavar="F")
    ] = 1,
    dataset: Annotated[str | None, _file("Which array, if the file holds several.")] = None,
    flyback_frames: Annotated[int, _file("Frames to drop after each scan row.")] = 0,
    skip_frames: Annotated[int, _file("Frames to drop at the start.")] = 0,
    detector_first: Annotated[
        bool, _file("The detector's axes come first.", "--detector-first")
    ] = False,
    detector_last: Annotated[
        bool, _file("The detector's axes come last.", "--detector-last")
    ] = False,
    frame_shape: Annotated[str | None, _raw("One frame's pixels.", metavar="RxC")] = None,
    dtype: Annotated[str | None, _raw("Such as uint16, or '>uint16' for big-endian.")] = None,
    offset_bytes: Annotated[int, _raw("What comes before the first pixel.")] = 0,
    frame_gap_bytes: Annotated[int, _raw("What lies between two frames.")] = 0,
) -> Any:
    shapes = {"scan": pair(scan, "--scan"), "frame_shape": pair(frame_shape, "--frame-shape")}
    given = locals() | shapes
    from sparse4d.drivers._files.options import FileOptions

    return FileOptions(**{name: given[name] for name in FileOptions.model_fields})


def _replay_options(
    recorded_scan: Annotated[str | None, _file("The replayed stack's grid.", metavar="RxC")] = None,
    **others: Any,
) -> Any:
    pair(recorded_scan, "--recorded-scan")  # so that an error names this flag
    return _file_options(scan=recorded_scan, **others)


# A replay has a plan, whose flag is --scan, and needs every position.
_replay_options.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [
        inspect.signature(_replay_options).parameters["recorded_scan"],
        *(
            flag
            for name, flag in inspect.signature(_file_options).parameters.items()
            if name not in ("scan", "positions", "axis_order")
        ),
    ]
)

# Both pass the command a `file_options: FileOptions`.
with_file_options = flag_group("file_options", _file_options)
with_replay_options = flag_group("file_options", _replay_options)
