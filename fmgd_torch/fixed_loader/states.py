"""A `FixedLoader`'s saved state, also as earlier releases and the source itself write it."""

from collections.abc import Mapping
from typing import Any

from fmgd_torch.fixed_loader.cached_loader import CachedLoader
from fmgd_torch.fixed_loader.cached_source import CachedStream
from fmgd_torch.fixed_loader.pipeline import Pipeline
from fmgd_torch.integrations import accelerate, torchdata
from fmgd_torch.warnings import CoverageWarning, warn


def save_state(pipeline: Pipeline) -> dict[str, Any]:
    if pipeline.is_deferring or torchdata.is_restored(pipeline.inner):
        return pipeline.loader.state_dict()
    state, cached = pipeline.position.state_dict(), pipeline.cached
    if accelerate.is_stateful(pipeline.loader) and state["next_batch"] == pipeline.steps:
        state |= {"epoch": state["epoch"] + 1, "next_batch": 0}  # As Accelerate's own state does.
    if isinstance(cached, CachedLoader) and not pipeline.is_wrapped:
        cached.draw_bases()
    if isinstance(cached, CachedStream) and pipeline.ranks()[1] == 1:
        state["first_batch"] = cached.first_digest or cached.expected_digest
    return state | {"draws": pipeline.draws.state_dict()}


def load_state(pipeline: Pipeline, state: Mapping[str, Any]) -> None:
    if "next_batch" not in state:
        if not hasattr(pipeline.loader, "load_state_dict"):
            raise ValueError(
                f"This is not a FixedLoader's state: its keys are {list(state)}. Give what its "
                "state_dict() returned."
            )
        type(pipeline.loader).load_state_dict(pipeline.loader, state)
        return
    pipeline.adopt_seed(state.get("seed", 0))
    settings, cached = pipeline.settings(), pipeline.cached
    is_old = "draws" not in state
    if is_old and _had_other_batches(pipeline, state):
        state = settings | {key: state[key] for key in ("mode", "seed", "epoch", "next_batch")}
        if 0 < state["next_batch"] < (pipeline.steps or 0):
            warn(
                "This state is from release 0.2.0, which made other batches of this source. The "
                "rest of its epoch has the right length, but may miss or repeat samples.",
                CoverageWarning,
            )
    elif is_old:
        state = {
            key: settings[key] for key in ("batch_size", "world_size") if key in settings
        } | dict(state)
    elif "size" in state and "batches" in settings:  # Its sampler may have begun to redraw.
        state = {"batches": settings["batches"], **state}
    pipeline.position.load_state_dict(state)
    pipeline.draws.load_state_dict(state.get("draws", {}))
    if isinstance(cached, CachedStream) and state["next_batch"] and not is_old:
        cached.expected_digest = state.get("first_batch")


def _had_other_batches(pipeline: Pipeline, state: Mapping[str, Any]) -> bool:
    """Release 0.2.0 froze every sampler, read wrappers as streams, and sharded for frameworks."""
    cached = pipeline.cached
    if not isinstance(cached, CachedLoader):
        return False
    was_stream = not {"partition", "size"} & set(state)
    return was_stream or cached.redraws or pipeline.is_wrapped or not pipeline.may_shard
