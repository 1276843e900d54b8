"""Running `prepare`, and noticing when its result should not be cached."""

import inspect
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_pre_hook

from fmgd_torch.batch.allclose import COARSE_MODEL_ROUNDING, MODEL_ROUNDING
from fmgd_torch.batch.tree import copied
from fmgd_torch.loading.probes import is_random
from fmgd_torch.utils.generators import Generators
from fmgd_torch.utils.weights import read_bytes, sample_weights
from fmgd_torch.warnings import StaleWarning, warn


class Preparation:
    """Calls `prepare` without gradients, and watches the first call and any after `.train()`.

    Args:
        expects_randomness: Whether its random draws are meant to be cached, as under `views`.
        is_cached: If its results are not cached, there is nothing to watch for.

    Attributes:
        modules: The models that it is, or that ran in those calls.
        is_random: Whether its result varies.
        is_coarse: Whether those models may compute with fewer bits than float32 has.
    """

    def __init__(
        self,
        prepare: Callable[[Any], Any],
        *,
        expects_randomness: bool = False,
        is_cached: bool = True,
    ) -> None:
        if not callable(prepare):
            raise TypeError(f"prepare must be a function of a batch, not {prepare!r}.")
        self.function, self._expects_randomness = prepare, expects_randomness
        self.modules = [prepare] if isinstance(prepare, nn.Module) else []
        self.has_run = not is_cached
        self.is_random = self.is_coarse = self._has_warned = False
        self._layers_in_eval: list[nn.Module] = []
        self._weights: list[nn.Parameter] = []
        self._samples: list[bytes] = []

    def __call__(self, batch: Any) -> Any:
        is_known = self.has_run and not any(layer.training for layer in self._layers_in_eval)
        with torch.no_grad():
            prepared = self.function(batch) if is_known else self._watched_call(batch)
        if prepared is None:
            raise TypeError("prepare returned None. It must return the batch that is to be cached.")
        return prepared

    @property
    def rounding(self) -> float:
        """How far its results may differ from one run to the next."""
        if not self.modules:
            return 0.0
        return COARSE_MODEL_ROUNDING if self.is_coarse else MODEL_ROUNDING

    def warn_if_weights_changed(self) -> None:
        if self._weights and self._sample() != self._samples:
            self._weights = []
            warn(
                "The weights of the model in prepare have changed, but the cached batches still "
                "hold its old results. Give prepare only frozen models, or make a new FixedLoader.",
                StaleWarning,
            )

    def _sample(self) -> list[bytes]:
        return read_bytes(sample_weights(w for w in self._weights if not w.is_meta))

    def _watched_call(self, batch: Any) -> Any:
        # A copy of the batch is kept, to test whether the result of `prepare` varies. That test
        # runs only if this call draws random numbers, so `prepare` seldom runs twice.
        spare, generators = copied(batch), Generators(self.function)
        before = generators.states()
        with _noting_modules() as ran:
            prepared = self.function(batch)
        has_drawn = generators.states() != before
        self.modules = _outermost([*self.modules, *ran])
        self.is_coarse = any(ran.values())
        if not self.has_run:
            weights = (weight for module in self.modules for weight in module.parameters())
            self._weights = [weight for weight in weights if type(weight) is nn.Parameter]
            self.has_run, self._samples = True, self._sample()

        layers = [layer for layer in ran if _reads_mode(layer) or _tracks_statistics(layer)]
        self._layers_in_eval = [layer for layer in layers if not layer.training]
        training = [layer for layer in layers if layer.training]
        if norm := next(filter(_tracks_statistics, training), None):
            # `prepare` is not called again to test for randomness, since that would update the
            # layer's running statistics.
            self.is_random |= has_drawn
            self._warn_of_mode(norm, "holds each batch's own statistics, not the model's")
        elif has_drawn and is_random(lambda: self.function(copied(spare)), thorough=True):
            self.is_random = True
            if not self._expects_randomness:
                self._warn_of_draws(training)
        return prepared

    def _warn_of_draws(self, training: list[nn.Module]) -> None:
        if training:
            # The warning names the layer with the fewest submodules, since a parent module may read
            # `self.training` only to pass it on.
            layer = min(training, key=lambda layer: len(list(layer.modules())))
            self._warn_of_mode(layer, "freezes its random draws")
        else:
            self._warn_once(
                "prepare gives a different batch each time, and caching freezes one version for "
                "every epoch. Augment the batches after loading, or cache several with views=."
            )

    def _warn_of_mode(self, layer: nn.Module, effect: str) -> None:
        self._warn_once(
            f"prepare runs a {type(layer).__name__} in training mode, so the cache {effect}. "
            "Keep that model in .eval()."
        )

    def _warn_once(self, message: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(message, StaleWarning)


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
    """The modules that have weights and are not part of an earlier one in the list."""
    outermost, seen = [], set[nn.Module]()
    for module in modules:
        if module not in seen and _has_weights(module):
            outermost.append(module)
        seen.update(module.modules())
    return outermost


def _has_weights(module: nn.Module) -> bool:
    return any(True for _ in module.parameters()) or any(True for _ in module.buffers())


def _reads_mode(module: nn.Module) -> bool:
    """Whether the module's `forward` reads `self.training`, as dropout's does and Conv2d's not."""
    code = getattr(inspect.unwrap(module.forward), "__code__", None)
    return "training" in getattr(code, "co_names", ())


def _tracks_statistics(module: nn.Module) -> bool:
    return getattr(module, "running_mean", None) is not None and hasattr(module, "momentum")
