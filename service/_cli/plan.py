"""`sparse4d plan`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

from typer import Option

from sparse4d.service._cli.options import ConfigFile, with_optics
from sparse4d.service._cli.plan_flags import with_plan

if TYPE_CHECKING:
    from sparse4d._detector import DetectorInfo
    from sparse4d._plan import Estimate, Plan
    from sparse4d._scan import Scan


@with_optics
@with_plan
def plan(
    wanted: Any,
    optics: Any,
    out: Annotated[Path, Option(help="The list as .csv or .npy; .json adds plan and estimate.")],
    form: Annotated[str, Option(help="row-col, x-y, fraction, nm or mask.")] = "row-col",
    method: Annotated[
        str | None, Option(help="Check that the optics suffice for this method.")
    ] = None,
    config: ConfigFile = None,
) -> None:
    """Write a scan list, and estimate its time, bytes and fluence. Nothing is exposed."""
    import json

    from pydantic import TypeAdapter

    from sparse4d import InputError, Settings
    from sparse4d._methods import METHODS
    from sparse4d._plan import complete_plan, estimate, first_scan
    from sparse4d._scan_list import scan_list
    from sparse4d.service._outputs.atomic import publish_bytes
    from sparse4d.service._outputs.record import record_json
    from sparse4d.service._outputs.scan_list import Form, Format, export_positions

    kind: Any = out.suffix.lower().removeprefix(".")
    if kind not in get_args(Format):
        raise InputError(f"{out.name} must end in .csv, .npy or .json; rename it")
    if form not in get_args(Form):
        raise InputError(f"--form takes one of {', '.join(get_args(Form))}, not {form!r}")
    wanted, detector = _with_detector(wanted.model_copy(update={"optics": optics}), config)
    whole = complete_plan(wanted, detector)
    if method:
        METHODS[Settings(method=method.strip().lower()).method].require(whole.optics)
    listed = scan_list(first_scan(whole))
    cost = estimate(whole, detector, listed)
    content = export_positions(
        listed.positions, whole, TypeAdapter(Form).validate_python(form), kind
    )
    if kind == "json":
        facts = {"plan": whole.model_dump(mode="json"), "estimate": cost.model_dump(mode="json")}
        versions = json.loads(record_json(None, {}))
        del versions["provenance"]
        content = json.dumps(versions | facts | json.loads(content)).encode()
    publish_bytes(out, content)
    print("\n".join([*_where(whole.scan), *_summary(cost), *cost.warnings, f"Wrote {out}"]))


def _with_detector(wanted: "Plan", path: Path | None) -> tuple["Plan", "DetectorInfo"]:
    """Without a detector, plan for one that does nothing in hardware."""
    from sparse4d._detector import DetectorInfo
    from sparse4d.drivers._microscope import Microscope
    from sparse4d.service._config import EXTERNAL
    from sparse4d.service._config_loading import load_config
    from sparse4d.service._equipment import configured_instrument, with_reading

    config = load_config(path)
    name = wanted.detector if "detector" in wanted.model_fields_set else EXTERNAL
    detector, info = (
        config.detector(name),
        DetectorInfo(sensor=wanted.sensor or (128, 128), hand_over=True),
    )
    if detector.driven:
        info = configured_instrument(config, name).describe()
    microscope = config.microscope_of(name)
    reading = Microscope(microscope).read() if microscope else None
    info = with_reading(config.configured(name, info), reading)
    shape = wanted.scan.shape or info.scan_shape or (256, 256)
    scan = wanted.scan.model_copy(update={"shape": shape})
    return wanted.model_copy(update={"detector": name, "scan": scan}), info


def _where(scan: "Scan") -> list[str]:
    from sparse4d._scan import allowed_count, is_confined

    if not is_confined(scan):
        return []
    polygons = f"polygons: {len(scan.region or ())} to stay within, {len(scan.avoid)} to avoid"
    return [f"Allowed         {allowed_count(scan):,} positions ({polygons})"]


def _summary(cost: "Estimate") -> list[str]:
    def line(title: str, field: str, style: str, needs: str = "") -> str:
        own, full = getattr(cost, field), getattr(cost, f"full_scan_{field}")
        if own is None:
            return f"{title:16}unknown: give {needs}"
        return f"{title:16}{own:{style}} (a full scan: {full:{style}})"

    def jump(title: str, px: float | None, nm: float | None) -> str:
        return f"{title:16}{px:.1f} positions" + (f" ({nm:.3g} nm)" if nm else "")

    survey = []
    if cost.survey_frames:
        survey.append(f"Survey          {cost.survey_frames:,} of them; only these are listed")
    if cost.peak_fluence_e_nm2:
        survey.append(f"Peak, e/nm2     at most {cost.peak_fluence_e_nm2:.3g} where it steers")
    return [
        line("Frames", "frames", ","),
        *survey[:1],
        "Frame pixels    {}x{}".format(*cost.frame_shape),
        line("Bytes", "bytes", ","),
        line("Seconds", "seconds", ".4g", "--dwell-ms"),
        line("Fluence, e/nm2", "fluence_e_nm2", ".3g", "the dwell, probe current and scan step"),
        *survey[1:],
        jump("Typical jump", cost.typical_jump_px, cost.typical_jump_nm),
        jump("Longest jump", cost.longest_jump_px, cost.longest_jump_nm),
    ]
