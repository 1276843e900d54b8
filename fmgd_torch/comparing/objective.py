"""From a batch of any form to its loss, and to its predicted classes if it has any."""

import copy
import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from fmgd_torch.batch.move import to_device
from fmgd_torch.comparing.accuracy import CLASS_LOSSES, ClassRule, LossCall, find_class_rule

LossFunction = Callable[[Any, Any], Tensor]
Forward = Callable[[Any, Any], Any]


class Outcome(NamedTuple):
    """The loss of one batch, with the model's outputs and the targets where they are known."""

    loss: Tensor
    outputs: Any = None
    targets: Any = None


class Objective:
    """Computes a batch's loss with the user's `loss_fn` and `forward`, under autocast if set."""

    def __init__(
        self,
        loss_fn: LossFunction | None,
        forward: Forward | None,
        device: torch.device,
        autocast_dtype: torch.dtype | None,
    ) -> None:
        self._loss_fn, self._forward = placed(loss_fn, device), placed(forward, device)
        self._device, self._autocast_dtype = device, autocast_dtype
        self._guard: _LossGuard | None = _LossGuard()
        self._class_rule: ClassRule | None = None
        self._loss_takes_logits = False

    def __call__(self, model: nn.Module, batch: Any) -> Outcome:
        dtype = self._autocast_dtype
        precision = torch.autocast(self._device.type, dtype) if dtype else nullcontext()
        with precision, self._guard or nullcontext():
            outputs, targets = self._outputs_and_targets(model, batch)
            loss = _own_loss(outputs) if self._loss_fn is None else self._loss(outputs, targets)
        if self._guard:
            calls, self._guard.calls = self._guard.calls, []
            if self._class_rule is None:
                self._class_rule = find_class_rule(calls, _scores(outputs), targets, self._loss_fn)
            # `_LossGuard` intercepts every torch call, which is slow. After the first batch it is
            # needed only to make binary cross-entropy safe, so it is dropped if the loss did not
            # call that function.
            if not self._guard.was_needed:
                self._guard = None
        if loss.numel() != 1:
            raise ValueError(
                f"The loss has shape {tuple(loss.shape)}, not one number. Return the batch's mean."
            )
        return Outcome(loss, outputs, targets)

    def tally(self, outputs: Any, targets: Any) -> Tensor | None:
        """Call `ClassRule.tally` with the rule that was inferred from the first batch's loss."""
        return (self._class_rule or ClassRule()).tally(_scores(outputs), targets)

    def _outputs_and_targets(self, model: nn.Module, batch: Any) -> tuple[Any, Any]:
        if self._forward is not None:
            result = self._forward(model, batch)
            if isinstance(result, list | tuple) and len(result) == 2:
                return result[0], result[1]
            if self._loss_fn is None:
                return result, None
            raise ValueError(
                f"forward must return (outputs, targets), not this {type(result).__name__}. "
                "If it returns the loss, pass None as loss_fn."
            )
        if isinstance(batch, list | tuple) and self._loss_fn is None:
            return model(*batch), None
        if isinstance(batch, list | tuple) and len(batch) > 1:
            return model(*batch[:-1]), batch[-1]
        if isinstance(batch, Mapping):
            inputs = dict(batch)
            key = "labels" if "labels" in inputs else "label"
            if self._loss_fn is None:
                targets = inputs.get(key)
                if key == "label" and key in inputs and _takes(model, "labels"):
                    # The model expects "labels", so the key is renamed, as Hugging Face's collators
                    # do.
                    inputs["labels"] = inputs.pop(key)
                return model(**inputs), targets
            if key in inputs:
                targets = inputs.pop(key)
                return model(**inputs), targets
        raise ValueError(
            f"A batch must be (inputs, targets), not this {type(batch).__name__}, unless it is a "
            "dict with 'labels'. For any other, pass forward=lambda model, batch: (outputs, "
            "targets)."
        )

    def _loss(self, outputs: Any, targets: Any) -> Tensor:
        if self._loss_takes_logits:
            outputs = _member(outputs, "logits")
        try:
            return self._loss_fn(outputs, targets)
        except (TypeError, AttributeError):
            if self._loss_takes_logits or _member(outputs, "logits") is None:
                raise
            self._loss_takes_logits = True
            return self._loss(outputs, targets)
        except (RuntimeError, ValueError):
            # Some losses raise an error on NaN outputs. Such outputs mean that the run has
            # diverged, which must not end the comparison, so a NaN loss is returned instead.
            if isinstance(outputs, Tensor) and not outputs.isfinite().all():
                return outputs.sum() * math.nan
            raise


class _LossGuard(TorchFunctionMode):
    """Notes the calls of torch's classification losses, and makes binary cross-entropy safe.

    Autocast refuses binary cross-entropy, and on CUDA a NaN input triggers a device-side assert
    that ends the process.
    """

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[LossCall] = []
        self.was_needed = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in CLASS_LOSSES:
            self.calls.append(LossCall(func, args[0], args[1], (kwargs or {}).get("ignore_index")))
        if func is not F.binary_cross_entropy:
            return func(*args, **(kwargs or {}))
        self.was_needed = True
        probabilities, targets, *others = args
        dtype = torch.promote_types(probabilities.dtype, torch.float32)
        probabilities, targets = probabilities.to(dtype), targets.to(dtype)
        with torch.autocast(probabilities.device.type, enabled=False):
            loss = func(probabilities.nan_to_num(0.5, 1, 0), targets, *others, **(kwargs or {}))
        # `nan_to_num` has hidden any NaN in `probabilities`, but a diverged model must still get a
        # NaN loss. The added term is 0 for finite inputs and NaN otherwise. Unlike an `if`, it does
        # not make the CPU wait for the GPU.
        return loss + 0 * probabilities.sum()


def placed(function: Any, device: torch.device) -> Any:
    """Return `function` with its tensors on `device`, copying it so the original is not moved."""
    if isinstance(function, partial):
        args = [_placed_argument(value, device) for value in function.args]
        keywords = {key: _placed_argument(v, device) for key, v in function.keywords.items()}
        return partial(placed(function.func, device), *args, **keywords)
    if isinstance(function, nn.Module):
        tensors = [*function.parameters(), *function.buffers()]
        if any(tensor.device != device for tensor in tensors):
            return copy.deepcopy(function).to(device)
    return function


def _placed_argument(value: Any, device: torch.device) -> Any:
    return to_device(value, device) if isinstance(value, Tensor) else placed(value, device)


def _own_loss(outputs: Any) -> Tensor:
    loss = outputs if isinstance(outputs, Tensor) else _member(outputs, "loss")
    if loss is None and isinstance(outputs, list | tuple):
        loss = outputs[0]
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        raise ValueError(
            f"loss_fn is None, but the model's {type(outputs).__name__} holds no loss. "
            "Put 'labels' in the batches, or pass a loss_fn."
        )
    return loss


def _scores(outputs: Any) -> Any:
    if (logits := _member(outputs, "logits")) is None:
        return outputs
    # Logits with more than two dimensions are taken to be one prediction per token. No accuracy is
    # computed from them, because it is unknown whether a position predicts its own label or, as in
    # a causal language model, the next one.
    return logits if isinstance(logits, Tensor) and logits.ndim <= 2 else None


def _member(outputs: Any, name: str) -> Any:
    return outputs.get(name) if isinstance(outputs, Mapping) else getattr(outputs, name, None)


def _takes(model: nn.Module, argument: str) -> bool:
    if isinstance(model, nn.parallel.DistributedDataParallel):
        model = model.module
    return argument in inspect.signature(model.forward).parameters
