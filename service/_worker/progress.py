"""What the journals amount to: frame counts, dose, and the final state."""

from sparse4d._api import Dose, Ending, FrameCounts, State
from sparse4d._scan import grid_shape
from sparse4d.service._worker.intake import Intake

# These end a scan on purpose, so what they leave unvisited is saved dose and not missing.
_DELIBERATE: tuple[Ending, ...] = ("plan", "quality", "fluence", "time", "cancel")


def frame_counts(intake: Intake, ended_by: Ending | None, late: int) -> FrameCounts:
    setup, index = intake.setup, intake.index()
    listed, section = setup.sections[-1].end, setup.sections[-1]
    missing = intake.current_pass * listed - (intake.stored - index.count)
    missing += sum(index.gaps(each) for each in setup.sections)
    if ended_by is not None and ended_by not in _DELIBERATE:
        missing += max(section.budget_end - index.sent_through(section), 0)
    return FrameCounts(
        planned=listed * (setup.passes or intake.current_pass + 1),
        stored=intake.stored,
        stored_through=index.stored_through,
        missing=missing,
        repeated=intake.repeated,
        rejected=intake.rejected,
        late=late,
    )


def dose(intake: Intake, ended_by: Ending | None) -> Dose:
    setup, index = intake.setup, intake.index()
    rows, columns = grid_shape(setup.plan.scan)
    listed = setup.sections[-1].end
    visits = intake.current_pass * listed
    visits += sum(index.exposed_through(section) - section.start for section in setup.sections)
    planned = listed * setup.passes if setup.passes else visits
    # Without its sender's word, a scan that broke off may have gone on exposing.
    sure = ended_by in _DELIBERATE or (ended_by and index.end_of(setup.sections[-1]))
    saved = planned - visits if sure else 0
    full_scan = setup.plan.estimate.full_scan_fluence_e_nm2
    per_visit = full_scan and full_scan / (rows * columns)
    return Dose(
        visited_fraction=visits / (rows * columns),
        fluence_e_nm2=per_visit and visits * per_visit,
        saved_fraction=saved / max(planned, 1),
        saved_fluence_e_nm2=per_visit and saved * per_visit,
    )


def final_state(ended_by: Ending, frames: FrameCounts) -> State:
    if ended_by == "cancel":
        return "cancelled"
    if ended_by == "detector" and not frames.stored:
        return "failed"
    return "complete" if ended_by in _DELIBERATE and not frames.missing else "incomplete"
