"""Muon (Jordan et al., 2024) for a whole network, with Adam for what is not a hidden layer.

`torch.optim.Muon` needs torch 2.9, takes no convolution's kernel or bias, and computes in bfloat16,
which most CPUs only emulate.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.adam import adam

_QUINTIC = 3.4445, -4.7750, 2.0315
_ITERATIONS = 5
_ADAM_DEFAULTS: dict[str, Any] = {
    "beta1": 0.9,
    "beta2": 0.999,
    "eps": 1e-8,
    "weight_decay": 0.0,
    "amsgrad": False,
    "maximize": False,
}


class Muon(Optimizer):
    """The last matrix among `params` is taken for the output layer, and is left to Adam.

    Steps are scaled to the size of Adam's (Liu et al., 2025), so one `lr` serves both. `momentum`
    and `weight_decay` are for the hidden layers' weights, and the decay is decoupled, as AdamW's.
    """

    def __init__(
        self, params: Iterable[Tensor], lr: float, momentum: float = 0.0, weight_decay: float = 0.0
    ) -> None:
        params = list(params)
        *hidden, output = (param for param in params if param.ndim > 1)
        others = [output, *(param for param in params if param.ndim <= 1)]
        groups: list[dict[str, Any]] = [
            {"params": hidden, "momentum": momentum, "weight_decay": weight_decay},
            {"params": others},
        ]
        super().__init__(groups, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        hidden, others = self.param_groups
        for weight in hidden["params"]:
            if weight.grad is not None:
                _muon(weight, weight.grad, self.state[weight], hidden)
        self._adam([param for param in others["params"] if param.grad is not None], others["lr"])
        return loss

    def _adam(self, params: list[Any], lr: float) -> None:
        """One call for all of `params`, which a GPU then updates with a few kernels."""
        states = [self.state[param] for param in params]
        for param, state in zip(params, states, strict=True):
            if not state:
                state["step"] = torch.tensor(0.0)
                state["exp_avg"] = torch.zeros_like(param)
                state["exp_avg_sq"] = torch.zeros_like(param)
        adam(
            params,
            grads=[param.grad for param in params],
            exp_avgs=[state["exp_avg"] for state in states],
            exp_avg_sqs=[state["exp_avg_sq"] for state in states],
            max_exp_avg_sqs=[],
            state_steps=[state["step"] for state in states],
            lr=lr,
            **_ADAM_DEFAULTS,
        )


def _muon(weight: Tensor, gradient: Tensor, state: dict[str, Any], group: dict[str, Any]) -> None:
    if not state:
        state["velocity"] = torch.zeros_like(weight)
    state["velocity"].mul_(group["momentum"]).add_(gradient)
    # This direction uses Nesterov momentum.
    matrix = gradient.add(state["velocity"], alpha=group["momentum"]).flatten(1)
    weight.mul_(1 - group["lr"] * group["weight_decay"])
    rate = group["lr"] * 0.2 * max(matrix.shape) ** 0.5
    weight.sub_(_orthogonalised(matrix).view(weight.shape), alpha=rate)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """The same singular vectors, with singular values near 1, by Newton-Schulz iteration."""
    a, b, c = _QUINTIC
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=b, alpha=c), matrix, beta=a)
    return matrix
