"""The flags that describe a plan, and when to stop."""

import functools
import re
from typing import Annotated, Any

from sparse4d.service._cli import place_flags as places
from sparse4d.service._cli.options import Command, aberrations, flag_group, given, pair, panel

_plan = panel("Plan")
_fault = panel("Faults for the simulated detector to put on")
_stop = panel("Stop when good enough")


def _plan_flags(
    detector: Annotated[str | None, _plan("A configured detector's name.")] = None,
    scan: Annotated[str | None, _plan("The grid of positions.", metavar="RxC")] = None,
    probe_ratio: Annotated[float | None, _plan("The fraction to visit: 0.0625 if unset.")] = None,
    pattern: Annotated[str | None, _plan("blue-noise (default), uds, line-hop or full.")] = None,
    order: Annotated[str | None, _plan("serpentine (default), raster, progressive, lanes.")] = None,
    survey: Annotated[
        float | None, _plan("Spread this share (try 0.33) evenly, then steer the rest.")
    ] = None,
    seed: Annotated[int | None, _plan("The same seed gives the same list.")] = None,
    dwell_ms: Annotated[float | None, _plan("The exposure at each position.")] = None,
    region: places.RegionFile = None,
    avoid: places.AvoidFile = None,
    positions: places.PositionsFile = None,
    axis_order: places.AxisOrder = None,
    detector_factor: Annotated[
        int | None, _plan("Keep every F-th row and column.", metavar="F")
    ] = None,
    band: Annotated[str | None, _plan("Read only these rows.", metavar="FIRST,COUNT")] = None,
    binning: Annotated[int | None, _plan("Sum squares of this many pixels a side.")] = None,
    sensor: Annotated[
        str | None, _plan("The sensor's size, for `external`.", metavar="RxC")
    ] = None,
    fault_defocus_nm: Annotated[float | None, _fault("As --defocus-nm.")] = None,
    fault_aberration: Annotated[
        list[str] | None, _fault("As --aberration; repeat for several.", metavar="NM=SIZE,ANGLE")
    ] = None,
    fault_drift_nm: Annotated[
        str | None, _fault("The drift from the first frame to the last.", metavar="Y,X")
    ] = None,
    fault_lag_frames: Annotated[float | None, _fault("As --lag-frames.")] = None,
    fault_flicker: Annotated[
        float | None, _fault("The current's RMS variation, up to 0.3.")
    ] = None,
    fault_decay: Annotated[
        float | None, _fault("The share of the current lost by the end, up to 0.9.")
    ] = None,
) -> Any:
    from sparse4d import InputError, Plan

    choice = given(ratio=probe_ratio, pattern=pattern, order=order)
    if positions and choice:
        raise InputError(
            "--positions is played as it is; leave out --probe-ratio, --pattern and --order"
        )
    own = places.read_own_positions(positions, axis_order) if positions else None
    choice |= places.read_polygons(region, avoid, axis_order)
    choice |= given(shape=pair(scan, "--scan"), positions=own and own.positions)
    readout = given(factor=detector_factor, band=pair(band, "--band", "48,32"), binning=binning)
    faults = given(
        defocus_nm=fault_defocus_nm,
        aberrations=aberrations(fault_aberration, "--fault-aberration"),
        drift_nm=fault_drift_nm and re.findall(r"[^\s,;()\[\]]+", fault_drift_nm.replace("−", "-")),
        lag_frames=fault_lag_frames,
        flicker=fault_flicker,
        decay=fault_decay,
    )
    plan = Plan.model_validate(
        given(
            detector=detector,
            scan=choice | given(seed=seed, dwell_ms=dwell_ms),
            readout=readout or None,
            sensor=pair(sensor, "--sensor"),
            faults=faults or None,
            survey=survey,
        )
    )
    return plan, places.naming_lines(positions, own)


def _stop_flags(
    stop_psnr_db: Annotated[float | None, _stop("Stop at this expected PSNR.")] = None,
    stop_image: Annotated[str, _stop("The image whose PSNR counts.")] = "laadf",
    stop_fluence_e_nm2: Annotated[float | None, _stop("Cut the list at this fluence.")] = None,
    stop_seconds: Annotated[float | None, _stop("Stop this long after the first frame.")] = None,
) -> Any:
    from sparse4d import Stop

    rules = given(psnr_db=stop_psnr_db, fluence_e_nm2=stop_fluence_e_nm2, seconds=stop_seconds)
    return Stop(image=stop_image, **rules) if rules else None


def with_plan(command: Command) -> Command:
    """Pass the command a `wanted: Plan`."""

    @functools.wraps(command)
    def with_lines(wanted: Any, **values: Any) -> Any:
        from sparse4d._scan import check_places

        plan, naming_lines = wanted
        with naming_lines:
            if plan.scan.shape:  # before a service is started for nothing
                check_places(plan.scan)
            return command(wanted=plan, **values)

    return flag_group("wanted", _plan_flags)(with_lines)


# This passes the command a `stop: Stop | None`.
with_stop = flag_group("stop", _stop_flags)
