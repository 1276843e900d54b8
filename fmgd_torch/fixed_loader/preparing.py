"""Running `prepare`, and noticing when its result should not be kept for ever."""

import inspect
import random
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_pre_hook

from fmgd_torch.batch.tree import copied
from fmgd_torch.loading.probes import frozen_randomness, is_random
from fmgd_torch.seeding import generator_states
from fmgd_torch.warnings import StaleWarning, warn

_GENERATORS = (random.Random, np.random.RandomState, np.random.Generator, torch.Generator)


class Preparation:
    """Calls `prepare` without gradients. The first call is watched.

    Attributes:
        modules: The models that it is, or that ran in that call.
        is_random: Whether its result varies.
        is_coarse: Whether those models may compute with fewer bits than float32 has.
    """

    def __init__(self, prepare: Callable[[Any], Any]) -> None:
        if not callable(prepare):
            raise TypeError(f"prepare must be a function of a batch, not {prepare!r}.")
        self._prepare = prepare
        self.modules = [prepare] if isinstance(prepare, nn.Module) else []
        self.has_run = self.is_random = self.is_coarse = False
        self._layers: list[nn.Module] = []
        self._parameters: list[nn.Parameter] = []
        self._weights: list[float] | None = None
        self._seen_versions, self._next_look = 0, 0.0

    def __call__(self, batch: Any) -> Any:
        with torch.no_grad():
            prepared = self._prepare(batch) if self.has_run else self._first_call(batch)
        self._warn_if_training()
        if prepared is None:
            raise TypeError("prepare returned None. It must return the batch that is to be kept.")
        return prepared

    def warn_if_weights_changed(self) -> None:
        if not self._weights:
            return
        # An epoch over kept features can take less time than a look at a large model.
        started, versions = time.monotonic(), self._versions()
        if started < self._next_look and versions == self._seen_versions:
            return
        same = np.array_equal(self._weights, self._sample_weights(), equal_nan=True)
        took = time.monotonic() - started
        self._seen_versions, self._next_look = versions, started + 100 * took * (took > 3e-4)
        if not same:
            self._weights = None
            warn(
                "The weights of the model in prepare have changed, but the kept batches still hold "
                "its old results. Give prepare only frozen models, or make a new FixedLoader.",
                StaleWarning,
            )

    def _first_call(self, batch: Any) -> Any:
        # The batch is tried again only if numbers were drawn, so `prepare` is seldom run twice.
        spare, generators = copied(batch), _generators_in(self._prepare)
        before = generator_states(generators)
        with _noting_modules() as ran:
            prepared = self._prepare(batch)
        self.has_run, self.modules = True, _outermost([*self.modules, *ran])
        self._parameters = [
            weight
            for module in self.modules
            for weight in module.parameters()
            if type(weight) is nn.Parameter and weight.numel() and not weight.is_meta
        ]
        self._weights = self._sample_weights()
        self._layers = list(filter(_is_layer, ran))
        self.is_coarse = any(ran.values())
        if not self._warn_if_training() and generator_states(generators) != before:
            self.is_random = is_random(lambda: self._prepare(copied(spare)), thorough=True)
            if self.is_random:
                warn(frozen_randomness("prepare"), StaleWarning)
        return prepared

    def _warn_if_training(self) -> bool:
        if (training := next((layer for layer in self._layers if layer.training), None)) is None:
            return False
        self._layers = []
        warn(
            f"prepare runs a {type(training).__name__} in training mode, so keeping the batches "
            "freezes its dropout and batch statistics. Keep that model in .eval().",
            StaleWarning,
        )
        return True

    def _versions(self) -> int:
        """Grows with most changes in place, though not with those made through `.data`."""
        return sum(w._version for w in self._parameters if not w.is_inference())  # noqa: SLF001

    def _sample_weights(self) -> list[float]:
        """The first few numbers of every parameter."""
        return [
            number
            for weight in self._parameters
            for number in torch.atleast_1d(weight.detach()[(0,) * (weight.ndim - 1)])[:8].tolist()
        ]


@contextmanager
def _noting_modules() -> Iterator[dict[nn.Module, bool]]:
    """The modules that run in the block, each with whether it may round coarsely."""
    ran: dict[nn.Module, bool] = {}
    thread = threading.get_ident()

    def note(module: nn.Module, inputs: Any) -> None:
        if threading.get_ident() == thread:
            weights = module.parameters(recurse=False)
            coarse = any(not weight.is_cpu or weight.itemsize < 4 for weight in weights)
            ran[module] = coarse or torch.is_autocast_enabled("cpu")

    with register_module_forward_pre_hook(note), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Using `torch.compile.*global hooks")
        yield ran


def _outermost(modules: list[nn.Module]) -> list[nn.Module]:
    """Those that have weights and are not part of an earlier one. A parent starts first."""
    outermost, seen = [], set[nn.Module]()
    for module in modules:
        if module not in seen and _has_weights(module):
            outermost.append(module)
        seen.update(module.modules())
    return outermost


def _has_weights(module: nn.Module) -> bool:
    return any(True for _ in module.parameters()) or any(True for _ in module.buffers())


def _is_layer(module: nn.Module) -> bool:
    """Whether its mode matters."""
    # torchvision's transforms are modules too, and nobody calls eval() on those. Nor on a wrapper
    # whose parts are all in eval mode.
    has_own = any(True for _ in module.parameters(recurse=False))
    return has_own or "Dropout" in type(module).__name__


def _generators_in(value: Any, depth: int = 4) -> list[Any]:
    """The random generators that a function or an object refers to."""
    if isinstance(value, _GENERATORS):
        return [] if isinstance(value, random.SystemRandom) else [value]
    parts: list[Any] = []
    if depth == 0 or inspect.ismodule(value) or inspect.isclass(value):
        return []
    if inspect.ismethod(value):
        parts = [value.__self__, value.__func__]
    elif isinstance(value, partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif inspect.isfunction(value):
        with suppress(ValueError):  # A variable of its closure is not set yet.
            names = inspect.getclosurevars(value)
            parts = [*names.nonlocals.values(), *names.globals.values()]
        parts += value.__defaults__ or ()
    elif isinstance(value, list | tuple):
        parts = list(value[:20])
    else:
        parts = list(getattr(value, "__dict__", {}).values())
    return [generator for part in parts for generator in _generators_in(part, depth - 1)]
