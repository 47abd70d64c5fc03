"""The flags that set up the `simulated` detector."""

from pathlib import Path
from typing import Annotated, Any

from sparse4d.service._cli.file_flags import with_replay_options
from sparse4d.service._cli.options import flag_group, given, panel

_simulator = panel("The simulated detector")


@with_replay_options
def _simulator_flags(
    file_options: Any,
    replay: Annotated[Path | None, _simulator("A fully sampled recording to replay.")] = None,
    frames_per_second: Annotated[float | None, _simulator("The frame rate; 760 if unset.")] = None,
    unpaced: Annotated[
        bool, _simulator("Send frames as fast as they can be read.", "--unpaced")
    ] = False,
    dose: Annotated[float | None, _simulator("The fraction of the counts to keep.")] = None,
) -> Any:
    options = file_options.model_dump(exclude_defaults=True) | given(
        replay=replay, frames_per_second=frames_per_second, dose=dose
    )
    if unpaced:
        options["paced"] = False
    return {"simulated": options} if options else None


# Passes the command `detectors`, for `load_config`.
with_simulator = flag_group("detectors", _simulator_flags)
