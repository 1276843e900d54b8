"""The FMGD update, with the two refinements that fixed batches allow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT
from torch.optim.sgd import sgd

from fmgd_torch.gradient_memory import new_gradient_memory, own_part, refuse_oversized_memory
from fmgd_torch.integrations import lightning
from fmgd_torch.parameters import set_values
from fmgd_torch.utils.checks import differences, real_number, whole_number

Group = dict[str, Any]


class FMGD(Optimizer):
    """θ ← θ − α·g_m(θ) on batch m. Without its last two options it equals `torch.optim.SGD`.

    Args:
        lr: α, as a number or a tensor.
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
        lr: float | Tensor,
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
        # This hook is registered first, so that later hooks see unscaled gradients, as with SGD.
        self.register_step_pre_hook(_unscale_gradients)

    def add_param_group(self, param_group: Group) -> None:
        # A group added in mid-epoch copies the step count, so all groups agree on the batch.
        steps = self.param_groups[0]["steps"] if self.param_groups else 0
        super().add_param_group(_checked({**self.defaults, **param_group, "steps": steps}))
        try:
            refuse_oversized_memory(self.param_groups)
        except MemoryError:
            self.param_groups.pop()
            raise

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._refuse_while_averaged("load_state_dict()")
        # Our checking and loading run as temporary hooks, so that they come after the user's
        # pre-hooks and before the user's post-hooks.
        final: dict[str, Any] = {}
        with (
            self.register_load_state_dict_pre_hook(lambda _, state: final.update(state)),
            self.register_load_state_dict_pre_hook(lambda _, state: self._check_settings(state)),
            self.register_load_state_dict_post_hook(lambda _: self._load_means(final), True),
        ):
            super().load_state_dict(state_dict)

    def step(
        self, closure: Callable[[], Any] | None = None, *, batch_index: int | None = None
    ) -> Any:
        """Take one step. A step that `GradScaler` skips moves nothing, but counts in the epoch.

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
            # The hook that `__init__` registers has normally removed `GradScaler`'s scale already,
            # and this call then does nothing. But a copied or unpickled optimizer has no hooks.
            _unscale_gradients(self)
            skipped = bool(getattr(self, "found_inf", False))
            follows_epochs = self._follows_epochs
            rehearsal = follows_epochs and self._is_rehearsal()
            for group in self.param_groups:
                if follows_epochs:
                    self._create_state(group)
                if not (skipped or rehearsal):
                    self._descend(group, batch_index)
                if not rehearsal:
                    self._count_step(group)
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
        ready = [group for group in groups if group["steps"] >= group["num_batches"]]
        if not ready:
            raise RuntimeError(
                f"There is no average before the first epoch ends: {groups[0]['steps']} of "
                f"{groups[0]['num_batches']} steps are done."
            )
        params = [p for group in ready for p in self._having("mean", group)]
        iterates = [p.detach().clone() for p in params]
        try:
            self._unwrapped._holds_average = True  # noqa: SLF001
            set_values(params, [self.state[p]["mean"] for p in params])
            yield
        finally:
            set_values(params, iterates)
            self._unwrapped._holds_average = False  # noqa: SLF001

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """If true, `GradScaler` calls `step` even on overflow, and leaves the unscaling to us."""
        return self._follows_epochs and self._unwrapped is self and not lightning.asks_of_scaling()

    @property
    def _follows_epochs(self) -> bool:
        return any(group["average"] or group["variance_reduction"] for group in self.param_groups)

    @property
    def _unwrapped(self) -> "FMGD":
        # Lightning wraps an optimizer in an object that inherits from the optimizer's class, so
        # `self` may be that wrapper. An attribute that is set on the wrapper does not reach the
        # real optimizer, so code that sets one must use this property.
        inner = getattr(self, "optimizer", None)
        return inner if isinstance(inner, FMGD) else self

    def _is_rehearsal(self) -> bool:
        """Whether this is a dummy first step, with a learning rate of zero and zero gradients.

        `torch.distributed.checkpoint` takes such a step to see what state a fresh optimizer will
        have. It belongs to no batch, so it must not be counted.
        """
        if self.state or any(group["lr"] for group in self.param_groups):
            return False
        gradients = _gradients(self)
        whole = (g.full_tensor() if hasattr(g, "full_tensor") else g for g in gradients)
        return bool(gradients) and not any(gradient.any() for gradient in whole)

    def _create_state(self, group: Group) -> None:
        """Make all of a parameter's state at once: a checkpoint loads only the keys it finds."""
        for p in group["params"]:
            if p.grad is None:
                continue
            state = self.state[p]
            if group["momentum"] and "momentum_buffer" not in state:
                # A sparse gradient gets a sparse buffer, but variance reduction's steps are dense.
                like = p if group["variance_reduction"] else p.grad
                state["momentum_buffer"] = torch.zeros_like(like)
            if group["average"] and "running_mean" not in state:
                # The parameter has not moved yet, so its value is the mean of its iterates so far.
                state["running_mean"] = p.detach().to(_mean_dtype(p), copy=True)
                state["mean"] = state["running_mean"].clone()
            if group["variance_reduction"] and "gradients" not in state:
                state["gradients"] = new_gradient_memory(p, group["num_batches"])
                state["mean_gradient"] = torch.zeros_like(p)

    def _descend(self, group: Group, batch_index: int | None) -> None:
        if group["variance_reduction"]:
            batch = group["steps"] % group["num_batches"] if batch_index is None else batch_index
            params, directions = self._corrected_gradients(group, batch)
        else:
            params = [p for p in group["params"] if p.grad is not None]
            directions = [cast(Tensor, p.grad) for p in params]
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
        params = [
            p for p in self._having("gradients", group) if p.requires_grad or p.grad is not None
        ]
        if not params:
            return [], []
        # A parameter that this batch does not use gets a zero gradient, and still takes a step.
        # Each step adds the correction mean(G) − G[m] (see the class docstring), and these
        # corrections sum to zero over an epoch only if no batch's is skipped.
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in params]
        remembered = [self.state[p]["gradients"][batch] for p in params]
        directions = list(torch._foreach_sub(gradients, remembered))  # noqa: SLF001
        torch._foreach_add_(directions, [self.state[p]["mean_gradient"] for p in params])
        for memory, gradient in zip(remembered, gradients, strict=True):
            memory.copy_(gradient)
        return params, directions

    def _count_step(self, group: Group) -> None:
        done = group["steps"] % (group["num_batches"] or 1) + 1
        if group["average"] and (params := self._having("running_mean", group)):
            means = [self.state[p]["running_mean"] for p in params]
            torch._foreach_lerp_(means, [p.to(_mean_dtype(p)) for p in params], 1 / done)
        group["steps"] += 1
        if done == group["num_batches"]:
            self._end_epoch(group)

    def _end_epoch(self, group: Group) -> None:
        for p in self._having("running_mean", group):
            self.state[p]["mean"] = self.state[p]["running_mean"].clone()
        for p in self._having("gradients", group):
            # The mean is taken on the local shard, because `mean` of a sharded tensor can return an
            # unsharded result.
            state = self.state[p]
            own_part(state["mean_gradient"]).copy_(own_part(state["gradients"]).mean(0))

    def _having(self, key: str, group: Group) -> list[Tensor]:
        return [p for p in group["params"] if key in self.state.get(p, ())]

    def _check_settings(self, state_dict: dict[str, Any]) -> None:
        keys = ("num_batches", "average", "variance_reduction")
        for saved, group in zip(state_dict["param_groups"], self.param_groups, strict=False):
            if changed := differences(*({key: g.get(key) for key in keys} for g in (saved, group))):
                raise ValueError(
                    f"This state is from another optimizer: {changed}. "
                    "Build FMGD with the saved settings."
                )

    def _load_means(self, state_dict: dict[str, Any]) -> None:
        """Reload the means, which torch has rounded by casting them to their parameter's dtype."""
        for saved, group in zip(state_dict["param_groups"], self.param_groups, strict=True):
            for name, p in zip(saved["params"], group["params"], strict=True):
                state = dict(state_dict["state"].get(name, {}))
                if "running_mean" in state and group["steps"] < group["num_batches"]:
                    # Release 0.1.0 saved no "mean" until the first epoch had ended.
                    state.setdefault("mean", state["running_mean"])
                for key in ("running_mean", "mean"):
                    if key in state:
                        self.state[p][key] = state[key].to(p.device, _mean_dtype(p), copy=True)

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


def _gradients(optimizer: Optimizer) -> list[Tensor]:
    groups = optimizer.param_groups
    return [p.grad for group in groups for p in group["params"] if p.grad is not None]


@torch.no_grad()
def _unscale_gradients(optimizer: Any, *_: Any) -> None:
    """Divide out the scale that `GradScaler` has left on the optimizer, if any, once."""
    scale = getattr(optimizer, "grad_scale", None)
    if scale is not None and (inverse := scale.reciprocal().item()) != 1:
        for gradient in _gradients(optimizer):
            gradient.mul_(inverse)
        optimizer.grad_scale = torch.ones_like(scale)


def _mean_dtype(param: Tensor) -> torch.dtype:
    # The mean needs at least float32. In 16 bits, a late iterate's share of it would round to zero.
    return torch.promote_types(param.dtype, torch.float32)


def _checked(options: Group) -> Group:
    for name in ("lr", "momentum", "weight_decay"):
        value = options[name]
        if isinstance(value, Tensor) and value.numel() != 1:
            raise ValueError(f"{name} must be one number, not a tensor of {value.numel()}.")
        number = real_number(name, value, allow_zero=True)
        # A tensor learning rate is not converted, since the caller may change it in place.
        options[name] = value if name == "lr" and isinstance(value, Tensor) else number
    if options["num_batches"] is not None:
        options["num_batches"] = whole_number("num_batches", options["num_batches"])
    for name in ("average", "variance_reduction"):
        options[name] = bool(options[name])
        if options[name] and options["num_batches"] is None:
            raise ValueError(
                f"{name}=True must know an epoch's length. Add num_batches=len(loader)."
            )
    return options
