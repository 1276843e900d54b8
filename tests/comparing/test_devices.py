"""What `compare` does on hardware and systems that the tests may not have, with mocks."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest.mock import Mock

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import pack_sequence
from torch.utils.data import TensorDataset

from fmgd_torch import FMGD, compare
from fmgd_torch.comparing import processes
from fmgd_torch.comparing.objective import Objective, placed
from fmgd_torch.utils import files
from tests.comparing.problem import CLASSES, REGRESSION, Noise, X, constant_model, without_seconds

META, CPU = torch.device("meta"), torch.device("cpu")
run = partial(compare, batch_size=8, epochs=2, lr=0.05, methods=["fmgd"], progress=False)


def test_losses_and_augmentations_take_their_tensors_along():
    loss_fn = nn.CrossEntropyLoss(weight=torch.ones(3))
    assert placed(loss_fn, META).weight.is_meta
    assert loss_fn.weight.is_cpu
    assert placed(loss_fn, CPU) is loss_fn
    assert placed(partial(F.cross_entropy, weight=torch.ones(3)), META).keywords["weight"].is_meta
    assert placed(nn.Sequential(nn.BatchNorm1d(3)), META)[0].running_mean.is_meta


def test_a_weighted_loss_and_an_augmenting_module_run_on_the_device(device):
    options = {"augment": nn.BatchNorm1d(3, affine=False), "device": device}
    loss_fn = nn.CrossEntropyLoss(weight=torch.tensor([1.0, 2, 3]))
    first, second = run(partial(nn.Linear, 3, 3), CLASSES, loss_fn, **options).rows
    assert second["train_loss"] < first["train_loss"]


def test_an_object_moves_itself(device):
    class Boxed:
        def __init__(self, x, place=None):
            self.x, self.place = x, place

        def to(self, device):
            return Boxed(self.x.to(device), device.type)

    def collate(rows):
        x, y = map(torch.stack, zip(*rows, strict=True))
        return Boxed(x), pack_sequence(list(x)), y

    def forward(model, batch):
        boxed, packed, y = batch
        assert (boxed.place, packed.data.device.type) == (device, device)
        assert packed.batch_sizes.is_cpu
        return model(boxed.x), y

    fit = partial(run, constant_model, REGRESSION, F.mse_loss, device=device)
    boxed = fit(collate_fn=collate, forward=forward)
    assert without_seconds(boxed.rows) == without_seconds(fit().rows)


@pytest.mark.parametrize("loss_fn", [nn.BCELoss(), lambda p, y: F.binary_cross_entropy(p, y)])
def test_binary_cross_entropy_never_sees_autocast_or_nan(monkeypatch, loss_fn):
    kernel = torch._C._nn.binary_cross_entropy

    def as_on_cuda(probabilities, *others):
        assert not torch.is_autocast_enabled("cpu")
        assert probabilities.isfinite().all()
        return kernel(probabilities, *others)

    monkeypatch.setattr(torch._C._nn, "binary_cross_entropy", as_on_cuda)
    objective = Objective(loss_fn, None, CPU, torch.bfloat16)
    half, one = torch.tensor([0.5], dtype=torch.bfloat16), torch.ones(1)
    assert objective(nn.Identity(), (half, one)).loss.item() == pytest.approx(0.693147)
    assert objective(nn.Identity(), (half * torch.nan, one)).loss.isnan()


@pytest.mark.parametrize(
    ("name", "local_rank", "current", "callers_group", "gpus", "expected"),
    [
        ("cuda:1", None, 0, False, 4, 1),
        ("cuda", None, 2, False, 4, 2),
        ("cuda", 1, 0, False, 4, 1),
        ("cuda:3", 1, 0, False, 4, 3),
        ("cuda", 1, 3, False, 4, 3),
        ("cuda", 1, 0, True, 4, 0),
        ("cuda", 1, 0, False, 1, 0),
    ],
)
@pytest.mark.parametrize("backend", ["nccl", "gloo"])
def test_the_current_gpu_and_the_backend(
    monkeypatch, name, local_rank, current, callers_group, gpus, expected, backend
):
    history = [current]
    cuda = {
        "current_device": lambda: history[-1],
        "set_device": lambda device: history.append(getattr(device, "index", device)),
        "device_count": lambda: gpus,
        "is_initialized": lambda: callers_group,
    }
    for member, function in cuda.items():
        monkeypatch.setattr(torch.cuda, member, function)
    monkeypatch.setattr(processes, "choose_device", torch.device)
    monkeypatch.setattr(dist, "is_initialized", lambda: callers_group)
    monkeypatch.setattr(dist, "is_nccl_available", lambda: backend == "nccl")
    monkeypatch.setattr(dist, "init_process_group", join := Mock())
    monkeypatch.setattr(dist, "destroy_process_group", Mock())
    monkeypatch.setattr(dist, "barrier", Mock())
    if local_rank is not None:
        for key, value in {"WORLD_SIZE": 2, "MASTER_ADDR": "", "LOCAL_RANK": local_rank}.items():
            monkeypatch.setenv(key, str(value))
    with processes.process_group(name) as device:
        assert device.index == history[-1] == expected
    assert history[-1] == current
    joins = local_rank is not None and not callers_group
    assert [call.args[0] for call in join.call_args_list] == [backend] * joins


def test_steps_that_the_scaler_skips_do_not_shift_the_epochs(monkeypatch, tmp_path):
    monkeypatch.setattr("fmgd_torch.comparing.compare.fast_dtype", lambda device: torch.float16)
    averaging = partial(FMGD, average=True, variance_reduction=True, num_batches=5)
    options = {"make_optimizer": averaging, "mixed_precision": True, "device": "cpu"}
    first, second = run(constant_model, REGRESSION, F.mse_loss, out=tmp_path, **options).rows
    assert second["train_loss"] < first["train_loss"]
    state = torch.load(tmp_path / "checkpoints/fmgd-0.pt")
    # A scale below the initial one shows that the scaler did skip a step.
    assert state["scaler"]["scale"] < 2**16
    assert state["optimizer"]["param_groups"][0]["steps"] == 10


def test_auto_keeps_float64_off_mps(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    doubles = TensorDataset(X.double(), X[:, :1].double())
    by_model = run(lambda: constant_model().double(), doubles, F.mse_loss)
    by_data = run(constant_model, doubles, F.mse_loss, forward=lambda m, b: (m(X), X[:, :1]))
    assert by_model.hardware["device"] == by_data.hardware["device"] == "cpu"


def test_files_held_open_on_windows_lose_nothing(monkeypatch, tmp_path):
    held, replace = set(), Path.replace

    def as_on_windows(source, target):
        if target.name in held:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(files, "_REFUSES_OPEN_FILES", True)
    monkeypatch.setattr(files, "_PAUSES", (0,))
    monkeypatch.setattr(Path, "replace", as_on_windows)
    fit = partial(run, constant_model, REGRESSION, F.mse_loss, epochs=4, device="cpu")
    with suppress(KeyboardInterrupt):
        fit(augment=Noise(stop_after=1 + 5 + 1), out=tmp_path)
    held.add("fmgd-0.pt")
    with pytest.warns(UserWarning, match="open in another program"), suppress(KeyboardInterrupt):
        fit(augment=Noise(stop_after=1 + 2 * 5 + 1), out=tmp_path)
    held.clear()
    resumed = fit(augment=(noise := Noise()), out=tmp_path)
    assert noise.calls == 1 + 5
    assert without_seconds(resumed.rows) == without_seconds(fit(augment=Noise()).rows)
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == ["fmgd-0.pt"]
