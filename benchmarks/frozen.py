"""What `cache_frozen` saves and costs: `python -m benchmarks.frozen`.

The weights and the inputs are random, since the time does not depend on their values.
"""

import copy
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import timm
import torch
import torch.nn.functional as F
import tyro
from torch import Tensor, nn
from tqdm.auto import trange
from transformers import BertConfig, BertForSequenceClassification

from benchmarks.report import markdown
from fmgd_torch import cache_frozen, cache_info
from fmgd_torch.comparing.records import write_csv
from fmgd_torch.frozen.model import model_info

MISS_TARGET = 1.05


@dataclass
class Case:
    title: str
    make_model: Callable[[], nn.Module]
    trained: tuple[str, ...]
    make_batch: Callable[[], tuple[Tensor, ...]]
    target: float


def minilm() -> nn.Module:
    sizes = {"hidden_size": 384, "num_hidden_layers": 6, "intermediate_size": 1536}
    config = BertConfig(**sizes, hidden_dropout_prob=0.0, attention_probs_dropout_prob=0.0)
    return BertForSequenceClassification(config)


def photos(count: int, side: int) -> tuple[Tensor]:
    return (torch.randn(count, 3, side, side),)


def sentences() -> tuple[Tensor, Tensor]:
    mask = torch.arange(40) < torch.randint(20, 41, (32, 1))
    return torch.randint(30_000, (32, 40)), mask.long()


resnet = partial(timm.create_model, "resnet18", num_classes=2)
vit = partial(timm.create_model, "vit_tiny_patch16_224", num_classes=2)
CASES = (
    Case("ResNet-18 in train(), the head", resnet, ("fc",), partial(photos, 32, 128), 30),
    Case("ViT-tiny, the head", vit, ("head",), partial(photos, 16, 224), 25),
    Case("ResNet-18, layer4 and the head", resnet, ("layer4", "fc"), partial(photos, 32, 128), 2),
    Case(
        "MiniLM without dropout, the top layer and the head",
        minilm,
        ("bert.encoder.layer.5", "bert.pooler", "classifier"),
        sentences,
        2,
    ),
)


def timed_step(model: nn.Module, clock: Callable[[], float]) -> Callable[[Any], float]:
    """A function that trains on a batch, and returns the seconds that took."""
    optimizer = torch.optim.SGD([p for p in model.parameters() if p.requires_grad], lr=1e-3)

    def step(batch: tuple[Tensor, ...]) -> float:
        started = clock()
        output = model(*batch)
        logits = getattr(output, "logits", output)
        optimizer.zero_grad()
        F.cross_entropy(logits, torch.arange(len(logits)) % 2).backward()
        optimizer.step()
        return clock() - started

    return step


def measure(case: Case, batches: int, clock: Callable[[], float]) -> dict[str, Any]:
    torch.manual_seed(0)
    plain = case.make_model().train()
    for name, parameter in plain.named_parameters():
        parameter.requires_grad_(name.startswith(case.trained))
    cached = cache_frozen(copy.deepcopy(plain))
    plain_step, cached_step = timed_step(plain, clock), timed_step(cached, clock)

    first, *epoch = (case.make_batch() for _ in range(batches + 1))
    plain_step(first)
    first_step = cached_step(first)
    plains, misses = [], []
    for number in trange(batches, desc=case.title, leave=False):
        # The two models take turns, and each goes first half of the time, so that a change in the
        # machine's load affects both alike.
        for times, step in [(plains, plain_step), (misses, cached_step)][:: (-1) ** number]:
            times.append(step(epoch[number]))
    hits = list(map(cached_step, epoch))
    if model_info(cached).hits != batches:
        raise SystemExit(f"{case.title}: not every batch was a hit.\n{cache_info(cached)}")
    return {
        "model, and what is trained": case.title,
        "a later epoch, plain / cached": sum(plains) / sum(hits),
        "target": case.target,
        "a miss / a plain step": statistics.median(map(float.__truediv__, misses, plains)),
        "at most": MISS_TARGET,
        "seconds to capture": first_step - statistics.median(plains),
        "seconds of a plain step": statistics.median(plains),
    }


def main(batches: int = 30, cpu_time: bool = False, out: Path = Path("runs/bench")) -> None:
    """Time training steps with and without cache_frozen, on the CPU.

    Args:
        batches: In an epoch.
        cpu_time: Count the process's CPU time, for a machine that is busy with other work.
        out: The folder for frozen.csv.
    """
    clock = time.process_time if cpu_time else time.perf_counter
    lines = [measure(case, batches, clock) for case in CASES]
    write_csv(out / "frozen.csv", list(lines[0]), lines)
    print(markdown(lines))


if __name__ == "__main__":
    tyro.cli(main)
