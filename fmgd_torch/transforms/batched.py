"""Running a step on a whole batch, once that is seen to give what the step itself gives."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from fmgd_torch.transforms import timm, torchvision
from fmgd_torch.transforms.libraries import known_name
from fmgd_torch.transforms.photos import Photos
from fmgd_torch.utils.seeding import fork_rng

_BATCHED_STEPS = torchvision.BATCHED_STEPS | timm.BATCHED_STEPS
_TRIAL_HEIGHT, _TRIAL_WIDTH = 36, 48
# `_matches` compares a step with its batched version on a made-up photo. That photo consists of
# plain squares this many pixels wide, because interpolation methods differ most at sharp edges.
_BLOCK = 3


class BatchedStep:
    """One of the user's steps, and its version for a whole batch if it has one.

    Attributes:
        name: The step's `known_name`.
    """

    def __init__(self, step: Any) -> None:
        self.step, self.name = step, known_name(step)
        self._run = _BATCHED_STEPS.get(self.name)
        self._matches: dict[str, bool] = {}

    @property
    def exists(self) -> bool:
        return self._run is not None

    def __call__(self, photos: Photos) -> Photos | None:
        """Apply the step to the batch, or return None if it must run on each photo in turn."""
        # Only torchvision's v2 steps are batched for a `tv_tensors.Image`, since the batched
        # versions do not reproduce how other steps treat that subclass.
        if self._run is None or (photos.kind == "tv" and not torchvision.is_v2(self.step)):
            return None
        form = repr((photos.kind, photos.arrays[0].shape[2], photos.dtype, photos.operations))
        if form not in self._matches:
            self._matches[form] = _matches(self._run, self.step, photos)
        return self._run(photos, self.step) if self._matches[form] else None


def _matches(run: Callable[[Photos, Any], Photos | None], step: Any, like: Photos) -> bool:
    """Compare both versions on a made-up photo, so that the answer is the same for every batch."""
    draws = np.random.default_rng(0)
    shape = _TRIAL_HEIGHT // _BLOCK, _TRIAL_WIDTH // _BLOCK, like.arrays[0].shape[2]
    blocks = draws.integers(256, size=shape, dtype=np.uint8)
    trial = replace(like, arrays=[blocks.repeat(_BLOCK, 0).repeat(_BLOCK, 1)], draws=draws)
    try:
        step = torchvision.without_choice(step, _TRIAL_HEIGHT, _TRIAL_WIDTH)
        if (batched := run(trial, step)) is None:
            return False
        with fork_rng(0):
            expected = step(torchvision.values_of(trial)[0])
        (actual,) = torchvision.values_of(batched)
        if type(actual) is not type(expected):
            return False
        ours, theirs = (torch.tensor(np.asarray(photo)) for photo in (actual, expected))
    except Exception:
        # After any error, the batched version is not used. If the error came from the user's step,
        # the user sees it when that step runs on each photo in turn.
        return False
    # Resizing may round a pixel value the other way, so it may be off by one. Every other step must
    # match exactly.
    allowed = 1 if type(step).__name__ == "RandomResizedCrop" else 0
    is_alike = (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    return is_alike and torch.allclose(ours.double(), theirs.double(), rtol=0, atol=allowed)
