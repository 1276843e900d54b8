"""The FMGD update, with the two refinements that fixed batches allow."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT
from torch.optim.sgd import sgd

from fmgd_torch.checks import differences, real_number, whole_number

Group = dict[str, Any]


class FMGD(Optimizer):
    """θ ← θ − α·g_m(θ) on batch m. Without its last two options it equals `torch.optim.SGD`.

    Args:
        lr: α.
        momentum: As in `torch.optim.SGD`.
        weight_decay: As in `torch.optim.SGD`.
        num_batches: M, the steps in an epoch. The two options below need it.
        average: Keep the mean of each epoch's M iterates, for `averaged()`. This is
            Polyak–Ruppert averaging over one epoch, and costs two copies of the parameters.
        variance_reduction: Step along g_m(θ) − G[m] + mean(G), as SAGA does, where G[m] is the
            gradient last seen on batch m and the mean is renewed at each epoch's end. It costs
            M copies of the parameters, and one for the mean.

    >>> theta = torch.zeros(1, requires_grad=True)
    >>> optimizer = FMGD([theta], lr=1.0, num_batches=2, average=True)
    >>> for target in (1.0, 3.0):
    ...     optimizer.zero_grad()
    ...     ((theta - target) ** 2 / 2).backward()
    ...     optimizer.step()
    >>> with optimizer.averaged():
    ...     theta.item()
    2.0
    >>> theta.item()
    3.0
    """

    _holds_average = False

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        num_batches: int | None = None,
        average: bool = False,
        variance_reduction: bool = False,
    ) -> None:
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "weight_decay": weight_decay,
            "num_batches": num_batches,
            "average": average,
            "variance_reduction": variance_reduction,
        }
        super().__init__(params, _checked(defaults))

    def add_param_group(self, param_group: Group) -> None:
        # A group added in mid-epoch joins the others at their batch.
        steps = self.param_groups[0]["steps"] if self.param_groups else 0
        super().add_param_group(_checked({**self.defaults, **param_group, "steps": steps}))
        try:
            _refuse_oversized_memory(self.param_groups)
        except MemoryError:
            self.param_groups.pop()
            raise

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._refuse_while_averaged("load_state_dict()")
        keys = ("num_batches", "average", "variance_reduction")
        for saved, group in zip(state_dict["param_groups"], self.param_groups, strict=False):
            if changed := differences(*({key: g.get(key) for key in keys} for g in (saved, group))):
                raise ValueError(
                    f"This state is from another optimizer: {changed}. "
                    "Build FMGD with the saved settings."
                )
        super().load_state_dict(state_dict)
        # torch has cast all state to its parameter's dtype, which would round the means.
        numbers = (number for group in state_dict["param_groups"] for number in group["params"])
        params = (p for group in self.param_groups for p in group["params"])
        for number, p in zip(numbers, params, strict=True):
            for key, value in state_dict["state"].get(number, {}).items():
                if key in ("running_mean", "mean"):
                    self.state[p][key] = value.to(p.device, _mean_dtype(p), copy=True)

    def step(
        self, closure: Callable[[], Any] | None = None, *, batch_index: int | None = None
    ) -> Any:
        """Take one step.

        Args:
            closure: Computes the loss and its gradients.
            batch_index: Which batch the gradients are from, for variance reduction. By default
                steps are counted, which is right in `"fixed"` mode. In `"reordered"` mode take
                it from the sampler's `batch_order(epoch)`.
        """
        self._refuse_while_averaged("step()")
        if batch_index is not None:
            batch_index = self._checked_batch_index(batch_index)
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                self._step_group(group, batch_index)
        return loss

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Within the block, the parameters hold the mean iterate of the last whole epoch.

        Buffers, such as BatchNorm's statistics, stay as they are.
        """
        self._refuse_while_averaged("averaged()")
        groups = [group for group in self.param_groups if group["average"]]
        if not groups:
            raise RuntimeError("Nothing is averaged. Build FMGD with average=True and num_batches.")
        params = [p for group in groups for p in group["params"] if "mean" in self.state.get(p, ())]
        if not params:
            raise RuntimeError(
                f"There is no average before the first epoch ends: {groups[0]['steps']} of "
                f"{groups[0]['num_batches']} steps are done."
            )
        # Through .data, so that a graph built before the block can still be differentiated.
        values = [p.data for p in params]
        iterates = [value.clone() for value in values]
        try:
            self._holds_average = True
            torch._foreach_copy_(values, [self.state[p]["mean"].to(p.dtype) for p in params])
            yield
        finally:
            torch._foreach_copy_([p.data for p in params], iterates)
            self._holds_average = False

    def _step_group(self, group: Group, batch_index: int | None) -> None:
        position = group["steps"] % (group["num_batches"] or 1)
        if group["variance_reduction"]:
            batch = position if batch_index is None else batch_index
            params, directions = self._corrected_gradients(group, batch)
        else:
            params = [p for p in group["params"] if p.grad is not None]
            directions = [cast(Tensor, p.grad) for p in params]
        if group["average"]:
            self._start_averaging(params)
        self._descend(group, params, directions)
        if group["average"]:
            self._update_running_means(group, position)
        group["steps"] += 1
        if position + 1 == group["num_batches"]:
            self._end_epoch(group)

    def _descend(self, group: Group, params: list[Tensor], directions: list[Tensor]) -> None:
        buffers = [self.state.get(p, {}).get("momentum_buffer") for p in params]
        sgd(
            params,
            directions,
            buffers,
            has_sparse_grad=any(direction.is_sparse for direction in directions),
            foreach=True,
            lr=group["lr"],
            momentum=group["momentum"],
            weight_decay=group["weight_decay"],
            dampening=0.0,
            nesterov=False,
            maximize=False,
        )
        if group["momentum"]:
            for p, buffer in zip(params, buffers, strict=True):
                self.state[p]["momentum_buffer"] = buffer

    def _corrected_gradients(self, group: Group, batch: int) -> tuple[list[Tensor], list[Tensor]]:
        for p in group["params"]:
            if p.grad is not None and "gradients" not in self.state[p]:
                self.state[p]["gradients"] = _gradient_memory(p, group["num_batches"])
                self.state[p]["mean_gradient"] = torch.zeros_like(p)
        params = [
            p for p in self._having("gradients", group) if p.requires_grad or p.grad is not None
        ]
        if not params:
            return [], []
        # A batch that misses a parameter has gradient zero there. Skipping it would leave
        # corrections that do not cancel over the epoch.
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in params]
        remembered = [self.state[p]["gradients"][batch] for p in params]
        directions = list(torch._foreach_sub(gradients, remembered))
        torch._foreach_add_(directions, [self.state[p]["mean_gradient"] for p in params])
        torch._foreach_copy_(remembered, gradients)
        return params, directions

    def _start_averaging(self, params: list[Tensor]) -> None:
        for p in params:
            if "running_mean" not in self.state[p]:
                # It has not moved yet, so its value is the mean of its iterates so far.
                self.state[p]["running_mean"] = p.detach().to(_mean_dtype(p), copy=True)

    def _update_running_means(self, group: Group, position: int) -> None:
        if params := self._having("running_mean", group):
            means = [self.state[p]["running_mean"] for p in params]
            torch._foreach_lerp_(means, [p.to(_mean_dtype(p)) for p in params], 1 / (position + 1))

    def _end_epoch(self, group: Group) -> None:
        for p in self._having("running_mean", group):
            self.state[p]["mean"] = self.state[p]["running_mean"].clone()
        for p in self._having("gradients", group):
            self.state[p]["mean_gradient"] = self.state[p]["gradients"].mean(0)

    def _having(self, key: str, group: Group) -> list[Tensor]:
        return [p for p in group["params"] if key in self.state.get(p, ())]

    def _checked_batch_index(self, batch_index: int) -> int:
        batch_index = whole_number("batch_index", batch_index, minimum=0)
        for group in self.param_groups:
            if group["variance_reduction"] and batch_index >= group["num_batches"]:
                raise ValueError(
                    f"batch_index={batch_index} is past the last of {group['num_batches']} "
                    "batches. Count batches from 0, and set num_batches=len(loader)."
                )
        return batch_index

    def _refuse_while_averaged(self, call: str) -> None:
        if self._holds_average:
            raise RuntimeError(f"{call} cannot be called inside averaged(). Leave the block first.")


def _mean_dtype(param: Tensor) -> torch.dtype:
    # In 16 bits, a late iterate's share of the mean would round to nothing.
    return torch.promote_types(param.dtype, torch.float32)


def _checked(options: Group) -> Group:
    for name in ("lr", "momentum", "weight_decay"):
        options[name] = real_number(name, options[name], allow_zero=True)
    if options["num_batches"] is not None:
        options["num_batches"] = whole_number("num_batches", options["num_batches"])
    for name in ("average", "variance_reduction"):
        options[name] = bool(options[name])
        if options[name] and options["num_batches"] is None:
            raise ValueError(
                f"{name}=True must know an epoch's length. Add num_batches=len(loader)."
            )
    return options


def _refuse_oversized_memory(groups: list[Group]) -> None:
    needed: Counter[torch.device] = Counter()
    for group in groups:
        for p in group["params"]:
            if group["variance_reduction"] and p.requires_grad:
                needed[p.device] += (group["num_batches"] + 1) * p.nbytes
    for device, nbytes in needed.items():
        capacity = _capacity(device)
        if capacity is not None and nbytes > capacity:
            raise _too_large(nbytes, f"{device} has {capacity / 1e9:,.1f} GB")


def _capacity(device: torch.device) -> int | None:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type in ("cpu", "mps") and hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return None


def _gradient_memory(param: Tensor, num_batches: int) -> Tensor:
    try:
        return param.new_zeros(num_batches, *param.shape)
    except RuntimeError as error:
        raise _too_large(num_batches * param.nbytes, f"{param.device} is full") from error


def _too_large(nbytes: int, cause: str) -> MemoryError:
    return MemoryError(
        f"variance_reduction keeps a gradient for every batch and needs {nbytes / 1e9:,.1f} GB, "
        f"but {cause}. Use fewer batches, turn it on for a smaller parameter group, "
        "or use average=True."
    )
