"""Checks a request for an exposure, prepares its files, and hands them to the worker."""

import secrets
import shutil
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from sparse4d._api import (
    ENDED,
    AcquisitionRequest,
    ExtendRequest,
    PlanStatus,
    ReconstructionStatus,
)
from sparse4d._detector import DetectorInfo
from sparse4d._errors import InputError
from sparse4d._methods import METHODS
from sparse4d._optics import Optics
from sparse4d._plan import Plan, first_scan, plan_grid, steered_peak_share
from sparse4d._scan import allowed_count
from sparse4d._scan_list import ScanList
from sparse4d.service._api import additions, checks, consent
from sparse4d.service._api.backend import Backend
from sparse4d.service._api.planning import costed, listed
from sparse4d.service._api.stop_rules import check_stop
from sparse4d.service._commands import Answer, Command, Extend, Start
from sparse4d.service._control import ask_worker
from sparse4d.service._outputs.image_file import image_npy
from sparse4d.service._refusal import Refusal
from sparse4d.service._store.files import make_folder, write_whole
from sparse4d.service._store.layout import AcquisitionFolder, write_scan_list
from sparse4d.service._store.pass_index import PassIndex
from sparse4d.service._store.records import ReconstructionRecord, Section, ServiceRecord, Setup


@dataclass(frozen=True)
class Ticket:
    """Digests of a request's Idempotency-Key and of its body."""

    key: str | None
    request: str


def start(
    backend: Backend, asked: AcquisitionRequest, plan: Plan, detector: DetectorInfo, ticket: Ticket
) -> str:
    """Return the new acquisition's id."""
    store, limits = backend.store, backend.config.limits
    passes = None if asked.repeats == "until-cancelled" else asked.repeats
    settings = asked.reconstruction
    if settings.saturation_counts is None:
        settings = settings.model_copy(update={"saturation_counts": detector.saturation_counts})
    declared = plan.model_copy(update={"optics": asked.optics.over(plan.optics)})
    try:
        unlisted = costed(declared, detector, with_jump=False)
        METHODS[settings.method].require(unlisted.optics)
    except InputError as error:
        raise Refusal(422, str(error), error.field and f"plan.{error.field}") from None
    frames = unlisted.estimate.frames
    checks.check_dwell(unlisted, detector)
    if plan.survey and (asked.stop or passes != 1):
        other = "a stop rule" if asked.stop else "repeats"
        raise Refusal(422, f"a survey cannot have {other}; leave one of them out", "plan.survey")
    if asked.stop:
        check_stop(asked.stop, unlisted, settings, passes, frames)
    checks.check_fluence(unlisted, passes and passes * frames, limits)
    if plan.survey:
        checks.check_peak_fluence(unlisted, steered_peak_share(unlisted), limits, "plan.survey")
    end = unlisted.estimate.survey_frames or frames
    budget_end = checks.within_budget(end, asked.stop, unlisted)
    checks.check_disk(unlisted, frames, passes or 1, store.path, limits)

    as_planned, now = costed(plan, detector), datetime.now(UTC)
    consent.check_start(backend, as_planned, detector)
    section = Section(
        start=0,
        end=end,
        budget_end=budget_end,
        stop=asked.stop,
        service_run=ServiceRecord.read(store.service).run,
        key=ticket.key,
        scanner=detector.scanner,
        microscope=detector.microscope,
    )
    setup = Setup(
        id=f"{now:%Y%m%d-%H%M%S}-{now.microsecond // 1000:03}-{secrets.token_hex(2)}",
        created=now,
        label=asked.label,
        plan=costed(declared, detector).model_copy(update={"id": as_planned.id}),
        settings=settings,
        passes=passes,
        simulated=detector.simulated,
        detector=detector.description,
        driven=backend.config.detectors[plan.detector].driven,
        hand_over=detector.hand_over,
        sections=(section,),
    )
    draft = AcquisitionFolder(store.scratch_file())
    try:
        _prepare(draft, setup)
        _copy_references(backend, setup.plan, draft)
        backend.plans.keep(as_planned, used=True)
        return _hand_over(backend, Start(draft.path.name, ticket.key, ticket.request), ticket)
    finally:
        shutil.rmtree(draft.path, ignore_errors=True)


def _hand_over(backend: Backend, command: Command[Answer], ticket: Ticket) -> Answer:
    if backend.is_called_off(ticket.key):
        raise Refusal(409, "the request with this Idempotency-Key was cancelled; use a new key")
    return ask_worker(backend.store, command)


def _prepare(draft: AcquisitionFolder, setup: Setup) -> None:
    write_scan_list(draft.scan_list(0), listed(first_scan(setup.plan)))
    first = ReconstructionStatus(
        id="0", state="queued", settings=setup.settings, optics=setup.plan.optics
    )
    make_folder(draft.reconstruction(0).parent)
    ReconstructionRecord(status=first).write(draft.reconstruction(0))
    setup.write(draft.setup)


def _copy_references(backend: Backend, plan: PlanStatus, draft: AcquisitionFolder) -> None:
    """The files may be replaced tomorrow; the acquisition keeps those of today."""
    sensor = plan_grid(plan).sensor
    for name, values in backend.config.detectors[plan.detector].references(sensor).items():
        write_whole(draft.reference(name), image_npy(values))


def extend(
    backend: Backend,
    folder: AcquisitionFolder,
    asked: ExtendRequest,
    detector: DetectorInfo,
    ticket: Ticket,
) -> None:
    store, limits = backend.store, backend.config.limits
    setup, status = Setup.read(folder.setup), folder.read_status()
    if setup.passes != 1:
        raise Refusal(409, "a series cannot be extended; start another")
    if status.state not in ENDED:
        raise Refusal(409, f"it is still {status.state}; extend it once it has ended")
    plan = _with_optics(setup, folder.newest_reconstruction().optics)
    checks.check_dwell(plan, detector)
    consent.check_extension(backend, setup, detector)
    index = PassIndex(folder, 0, plan.estimate.frame_shape)
    visits = index.exposed(setup.sections, unless_ruled_out=True)
    count = additions.count_of(asked, status, additions.area_of(plan.scan, asked))
    if asked.stop:
        check_stop(asked.stop, plan, folder.working_settings(), 1, index.count + count)
    checks.check_disk(plan, count, 1, store.path, limits)

    images = additions.images_to_steer_by(folder, plan.scan, status) if asked.steer else None
    added = additions.choose(setup, plan, asked, visits, count, images, limits)
    more, first = added.listed, setup.sections[-1].end
    whole = ScanList(
        np.concatenate([index.listed.positions[:first], more.positions]),
        np.concatenate([index.listed.check[:first], more.check]),
    )
    section = Section(
        start=first,
        end=first + count,
        budget_end=first + added.affordable,
        stop=asked.stop,
        service_run=ServiceRecord.read(store.service).run,
        key=ticket.key,
        densest_share=added.densest_share,
        scanner=detector.scanner,
        microscope=detector.microscope,
    )
    draft = store.scratch_file(".npz")
    try:
        write_scan_list(draft, whole)
        command = Extend(
            setup.id, draft.name, section, index.count, ticket.request, asked.spends_reserve
        )
        _hand_over(backend, command, ticket)
    finally:
        draft.unlink(missing_ok=True)


def _with_optics(setup: Setup, optics: Optics) -> PlanStatus:
    """Limits and stop rules go by the optics as they have been corrected since."""
    plan = setup.plan
    whole = setup.dose(plan.estimate.frames / allowed_count(plan.scan), 0, optics)
    fluence = {"unblanked_fluence_e_nm2": whole.unblanked_fluence_e_nm2}
    return plan.model_copy(
        update={"optics": optics, "estimate": plan.estimate.model_copy(update=fluence)}
    )
