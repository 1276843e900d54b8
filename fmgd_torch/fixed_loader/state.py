"""A `FixedLoader`'s saved state, also as earlier releases and the user's own loader write it."""

from collections.abc import Mapping
from typing import Any

from fmgd_torch.fixed_loader import frameworks
from fmgd_torch.fixed_loader.pipeline import Pipeline
from fmgd_torch.fixed_loader.schedule import IndexSchedule
from fmgd_torch.warnings import CoverageWarning, warn


def save_state(pipeline: Pipeline) -> dict[str, Any]:
    if pipeline.is_deferring or frameworks.resumes_by_itself(pipeline.user.inner):
        return pipeline.loader.state_dict()
    state = pipeline.position.state_dict()
    if frameworks.saves_next_epoch(pipeline.loader) and state["next_batch"] == pipeline.steps:
        state |= {"epoch": state["epoch"] + 1, "next_batch": 0}
    return state | pipeline.cached.source.state_dict() | {"draws": pipeline.draws.state_dict()}


def load_state(pipeline: Pipeline, state: Mapping[str, Any]) -> None:
    if "next_batch" not in state:
        # The wrapped loader saved this state itself, before the script used FixedLoader.
        if not hasattr(pipeline.loader, "load_state_dict"):
            raise ValueError(
                f"This is not a FixedLoader's state: its keys are {list(state)}. Give what its "
                "state_dict() returned."
            )
        type(pipeline.loader).load_state_dict(pipeline.loader, state)
        return
    pipeline.adopt_seed(state.get("seed", 0))
    settings = pipeline.settings()
    if "draws" not in state or (pipeline.user.wrapper and _is_of_a_stream(state)):
        state = _from_earlier_release(pipeline, state, settings)
    elif "size" in state and "batches" in settings:
        # The entry "batches" is a digest of the fixed batches, which must be the same in the state
        # and in this loader. A state lacks it if the sampler had begun to pick different samples in
        # each epoch by the time of saving. This loader may not have seen the sampler do so yet, and
        # would reject such a state. So a missing digest is filled in with this loader's own.
        state = {"batches": settings["batches"], **state}
    pipeline.position.load_state_dict(state)
    pipeline.draws.load_state_dict(state.get("draws", {}))
    pipeline.cached.source.load_state_dict(state)


def _is_of_a_stream(state: Mapping[str, Any]) -> bool:
    return not {"partition", "size"} & set(state)


def _from_earlier_release(
    pipeline: Pipeline, state: Mapping[str, Any], settings: dict[str, Any]
) -> dict[str, Any]:
    """Release 0.2.0 froze every sampler, read wrappers as streams, and sharded for frameworks.

    Release 0.3.0 still read a loader with an endless iterator as a stream.
    """
    schedule, was_stream = pipeline.schedule, _is_of_a_stream(state)
    had_other_batches = isinstance(schedule, IndexSchedule) and (
        was_stream or schedule.has_new_batches or pipeline.user.wrapper or not pipeline.may_shard
    )
    if not had_other_batches:
        added_since = {
            key: settings[key] for key in ("batch_size", "world_size") if key in settings
        }
        return added_since | dict(state)
    if 0 < state["next_batch"] < (pipeline.steps or 0):
        warn(
            "This state is from an earlier release, which made other batches of this source. The "
            "rest of its epoch has the right length, but may miss or repeat samples.",
            CoverageWarning,
        )
    return settings | {key: state[key] for key in ("mode", "seed", "epoch", "next_batch")}
