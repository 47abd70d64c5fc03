"""`sparse4d reconstruct`"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

from sparse4d._methods import METHODS
from sparse4d.service._cli.bars import progress_bar
from sparse4d.service._cli.file_flags import with_file_options
from sparse4d.service._cli.options import Device, Out, Scheduler, with_optics
from sparse4d.service._cli.place_flags import AvoidFile, RegionFile, read_polygons
from sparse4d.service._cli.settings_flags import with_settings

if TYPE_CHECKING:
    from sparse4d import Optics, Settings
    from sparse4d._measurement import Measurement
    from sparse4d.drivers._files import FileOptions
    from sparse4d.reconstruction._pipeline import Revision


@with_settings
@with_optics
@with_file_options
def reconstruct(
    frames: Annotated[
        Path, Argument(help="A stack of frames, a 4D file, or a stored acquisition's folder.")
    ],
    out: Out,
    file_options: "FileOptions",
    optics: "Optics",
    settings: "Settings",
    dark: Annotated[Path | None, Option(help="A dark reference, to subtract.")] = None,
    gain: Annotated[Path | None, Option(help="A gain reference, to multiply by.")] = None,
    region: RegionFile = None,
    avoid: AvoidFile = None,
    dwell_ms: Annotated[
        float | None, Option(min=1e-6, max=600_000, help="For the dose map.")
    ] = None,
    pass_number: Annotated[
        int | None, Option("--pass", min=0, help="Which pass of a stored series.")
    ] = None,
    save_cube: Annotated[
        bool, Option("--save-cube", help="Add the recovered 4D data as cube.emd.")
    ] = False,
    save_model: Annotated[
        bool,
        Option(
            "--save-model",
            help="Add model.npz and model.png. A fit is in fit/ anyway.",
        ),
    ] = False,
    preview: Annotated[
        bool | None,
        Option(
            help="Keep overview.unfinished.png up to date while a slow method runs. "
            "The default is to do so at a terminal.",
            show_default=False,
        ),
    ] = None,
    device: Device = "auto",
    scheduler: Scheduler = None,
) -> None:
    """Make images from frames that are already recorded."""
    from sparse4d import InputError
    from sparse4d.drivers._files import read_reference
    from sparse4d.reconstruction._cluster import cluster
    from sparse4d.reconstruction._pipeline import analyse, as_one_cube, warned
    from sparse4d.reconstruction._pipeline.selection import select_device
    from sparse4d.service._outputs.folder import write_results
    from sparse4d.service._outputs.learned import write_learned
    from sparse4d.service._outputs.summary import print_summary

    device, device_warnings = select_device(device)
    overrides: dict[str, Any] = {"dwell_ms": dwell_ms} if dwell_ms else {}
    overrides |= {n: read_reference(path) for n, path in (("dark", dark), ("gain", gain)) if path}
    polygons = read_polygons(region, avoid, file_options.axis_order)
    with _opened(frames, file_options, optics, settings, pass_number) as (given, file_warnings):
        if polygons:
            overrides["region"] = _narrowed(given.measurement, **polygons)
        method = METHODS[given.settings.method]
        method.require(given.optics)
        # A fitted model is written in any case.
        if save_model and not (method.has_dictionary or method.model_based):
            learners = " and ".join(name for name, m in METHODS.items() if m.has_dictionary)
            raise InputError(f"only {learners} learn a dictionary; leave --save-model out")
        if out.exists() and not out.is_dir():
            raise InputError(f"{out} is a file; name a folder")
        out.mkdir(parents=True, exist_ok=True)  # before the work, in case it cannot be made
        provenance = (
            given.provenance
            | polygons
            | {
                "settings": given.settings.model_dump(mode="json"),
                "optics": given.optics.model_dump(mode="json", exclude_none=True),
            }
        )
        watched = sys.stderr.isatty() if preview is None else preview
        with cluster(scheduler) as executor, progress_bar("Recovering") as progress:
            result = analyse(
                replace(given.measurement, **overrides),
                given.optics,
                given.settings,
                device=device,
                executor=executor,
                progress=progress,
                show=_previewer(out, provenance) if watched else None,
            )
        result = replace(result, report=warned(result.report, *device_warnings, *file_warnings))
        write_results(out, result.images, result.report, provenance, result._model)
        if save_model and method.has_dictionary:
            write_learned(out / "model.npz", result.learned(), provenance)
        if save_cube:
            from sparse4d.service._outputs.cube import write_cube  # loads HDF5

            with progress_bar("Writing the cube") as progress:
                write_cube(out / "cube.emd", as_one_cube(result), provenance, progress)
    print_summary(result.report, out)


def _previewer(out: Path, provenance: dict[str, Any]) -> "Callable[[Revision], None]":
    from sparse4d.service._outputs.folder import PREVIEW, write_preview

    @cache
    def announce() -> None:
        print(f"Watch it improve in {out / PREVIEW}; Ctrl-C cancels.", file=sys.stderr)

    def show(so_far: "Revision") -> None:
        with suppress(OSError):  # as when a viewer on Windows holds the file
            write_preview(out, so_far.images, so_far.report, provenance)
            announce()

    return show


def _narrowed(measurement: "Measurement", region: Any = None, avoid: Any = None) -> Any:
    """No flag brings back what the scan itself left out."""
    from sparse4d._scan import confinement

    asked = confinement(measurement.scan_shape, region, avoid)
    return asked if asked is None or measurement.region is None else asked & measurement.region


class _Input(NamedTuple):
    measurement: "Measurement"
    optics: "Optics"
    settings: "Settings"
    provenance: dict[str, Any]


@contextmanager
def _opened(
    path: Path,
    options: "FileOptions",
    optics: "Optics",
    settings: "Settings",
    pass_number: int | None,
) -> Iterator[tuple[_Input, tuple[str, ...]]]:
    """Yield the input, with the flags over its own optics and settings, and its warnings."""
    from sparse4d import InputError
    from sparse4d._changes import changed
    from sparse4d.drivers._files import open_recording

    stored = None
    if path.is_dir() or path.suffix == ".json":  # the store's records are slow to load
        from sparse4d.service._store.stored import load_stored

        stored = load_stored(path, pass_number)
    if stored:
        if needless := options.model_dump(exclude_defaults=True, exclude={"axis_order"}):
            flag = next(iter(needless)).replace("_", "-")
            raise InputError(f"a stored acquisition describes its own frames; leave --{flag} out")
        settings = changed(stored.settings, settings.model_dump(exclude_unset=True))
        yield (
            _Input(stored.measurement, optics.over(stored.optics), settings, stored.provenance),
            stored.warnings,
        )
        return
    with open_recording(path, options, pass_number) as recording:
        optics = recording.optics_with(optics)
        if settings.saturation_counts is None:
            top = {"saturation_counts": recording.saturation_counts}
            settings = settings.model_copy(update=top)
        given = _Input(recording.measurement(), optics, settings, recording.provenance)
        yield given, recording.warnings
