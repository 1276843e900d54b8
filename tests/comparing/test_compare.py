import csv
import json
import math
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau
from torch.utils.data import TensorDataset, default_collate, get_worker_info

from fmgd_torch import FMGD, FixedPartitionSampler, PolynomialDecay, compare, pack
from fmgd_torch.comparing.methods import MODES
from tests.comparing.problem import CLASSES, REGRESSION, X, constant_model, without_seconds


def run(make_model=constant_model, dataset=REGRESSION, loss_fn=nn.functional.mse_loss, **changes):
    options = {"batch_size": 6, "epochs": 3, "lr": 0.05, "device": "cpu", **changes}
    return compare(make_model, dataset, loss_fn, **options)


@pytest.mark.parametrize("steps_per_epoch", [1, 7])
def test_equals_plain_loops(device, steps_per_epoch):
    schedule = partial(PolynomialDecay, power=1, steps_per_epoch=steps_per_epoch)
    result = run(make_scheduler=schedule, momentum=0.5, seed=4, device=device)
    (x, y), expected = REGRESSION.tensors, []
    for mode in MODES.values():
        model, sampler = constant_model(), FixedPartitionSampler(40, 6, mode=mode, seed=4)
        optimizer = torch.optim.SGD(model.parameters(), momentum=0.5)
        for epoch in (1, 2, 3):
            optimizer.param_groups[0]["lr"] = 0.05 / epoch
            for batch in sampler:
                optimizer.zero_grad()
                nn.functional.mse_loss(model(x[batch]), y[batch]).backward()
                optimizer.step()
            expected.append(nn.functional.mse_loss(model(x), y).item())
    assert [row["train_loss"] for row in result.rows] == pytest.approx(expected, rel=1e-5)
    assert result.settings["rates"] == pytest.approx([0.05, 0.025, 0.05 / 3])


def test_methods_share_start_weights_and_measured_samples():
    result = run(partial(nn.Linear, 3, 1), lr=1e-30, replications=2, loss_samples=12)
    losses = [{row["train_loss"] for row in result.rows if row["replication"] == r} for r in (0, 1)]
    assert len(losses[0]) == len(losses[1]) == 1
    assert losses[0] != losses[1]


def test_a_pack_gives_the_curves_of_its_dataset(tmp_path):
    packed = pack(REGRESSION, tmp_path / "p", 6)
    from_pack = run(dataset=packed, batch_size=None, loss_samples=12)
    assert without_seconds(from_pack.rows) == without_seconds(run(loss_samples=12).rows)
    with pytest.raises(ValueError, match="packed with batch_size=6"):
        run(dataset=packed, batch_size=5)


def test_a_collate_fn_applies_to_every_method_on_a_pack(tmp_path):
    def halve(samples):
        return [field / 2 for field in default_collate(samples)]

    packed = pack(REGRESSION, tmp_path / "p", 6)
    rows = [run(dataset=data, collate_fn=halve).rows for data in (packed, REGRESSION)]
    assert without_seconds(rows[0]) == without_seconds(rows[1]) != without_seconds(run().rows)


def test_a_pack_of_chosen_batches(tmp_path):
    batches = [[3, 1, 4], list(range(5, 39)), [39, 0, 2]]
    result = run(dataset=pack(REGRESSION, tmp_path / "p", batches=batches), batch_size=None)
    model, rows = constant_model(), [index for batch in batches for index in batch]
    optimizer = torch.optim.SGD(model.parameters(), 0.05)
    for x, y in map(REGRESSION.__getitem__, batches * 3):
        optimizer.zero_grad()
        nn.functional.mse_loss(model(x), y).backward()
        optimizer.step()
    loss = nn.functional.mse_loss(model(X[rows]), REGRESSION[rows][1])
    assert result.rows[2]["train_loss"] == pytest.approx(loss.item())
    assert result.settings["methods"] == list(MODES)


def test_methods_that_cannot_mix_a_packs_batches_are_left_out(tmp_path):
    data = [(X[i].repeat(1 + i // 20, 1), X[i, :1]) for i in range(40)]
    packed = pack(data, tmp_path / "p", batches=[range(20), range(20, 40)])
    result = run(
        dataset=packed,
        batch_size=None,
        methods=[*MODES, "reordered"],
        forward=lambda model, batch: (model(batch[0].mean(1)), batch[1]),
    )
    assert result.settings["methods"] == ["fmgd", "reordered"]
    assert "Left out: sFMGD, SMGD" in str(result)


def test_packs_with_different_classes_are_refused(tmp_path):
    train, held_out = (pack(CLASSES, tmp_path / c, 6, metadata={"classes": ["a", c]}) for c in "bc")
    with pytest.raises(ValueError, match="labels mean different things"):
        run(dataset=train, validation=held_out)


def test_averaged_weights_are_measured(tmp_path):
    averaging = partial(FMGD, average=True, num_batches=7)
    result = run(make_optimizer=averaging, methods=["fmgd"], out=tmp_path)
    state = torch.load(tmp_path / "checkpoints/fmgd-0.pt")["optimizer"]["state"]
    loss = nn.functional.mse_loss(X @ state[0]["mean"].T + state[1]["mean"], REGRESSION.tensors[1])
    assert result.rows[-1]["train_loss"] == pytest.approx(loss.item())


def test_other_optimizers_that_average_are_measured_at_their_estimate():
    class Halving(torch.optim.SGD):
        """Offers half its weights, as a schedule-free optimizer offers its average."""

        factor = 1

        def train(self):
            self.scale_to(1)

        def eval(self):
            self.scale_to(0.5)

        def scale_to(self, factor):
            for p in self.param_groups[0]["params"]:
                p.data *= factor / self.factor
            self.factor = factor

    rows = run(make_optimizer=Halving, lr=1e-30, methods=["fmgd"]).rows
    loss = nn.functional.mse_loss(0.25 * X.sum(1, keepdim=True) + 0.25, REGRESSION.tensors[1])
    assert [row["train_loss"] for row in rows] == pytest.approx([loss.item()] * 3)


def test_reordered_batches_keep_their_index_for_variance_reduction(tmp_path):
    make = partial(FMGD, variance_reduction=True, num_batches=7)
    model, sampler = constant_model(), FixedPartitionSampler(40, 6, mode="reordered")
    optimizer, (x, y) = make(model.parameters(), 0.05), REGRESSION.tensors
    for epoch in range(3):
        for batch, index in zip(sampler, sampler.batch_order(epoch), strict=True):
            optimizer.zero_grad()
            nn.functional.mse_loss(model(x[batch]), y[batch]).backward()
            optimizer.step(batch_index=index)
    for data in (REGRESSION, pack(REGRESSION, tmp_path / "p", 6)):
        rows = run(dataset=data, make_optimizer=make, methods=["reordered"]).rows
        assert rows[-1]["train_loss"] == pytest.approx(nn.functional.mse_loss(model(x), y).item())


def test_a_dataset_with_workers_is_never_read_in_this_process():
    class OpensItsFileLate(TensorDataset):
        def __getitem__(self, index):
            assert get_worker_info() is not None
            return super().__getitem__(index)

    options = {"methods": ["fmgd"], "epochs": 1}
    result = run(dataset=OpensItsFileLate(*REGRESSION.tensors), num_workers=1, **options)
    plain = run(**options)
    assert without_seconds(result.rows) == without_seconds(plain.rows)
    assert result.settings == plain.settings


def test_lazy_models_nested_targets_and_numpy_schedules(tmp_path):
    options = {
        "make_model": partial(nn.LazyLinear, 1),
        "make_scheduler": partial(LambdaLR, lr_lambda=lambda epoch: np.cos(epoch / 3)),
    }
    named = [(x, {"y": y}) for x, y in REGRESSION]
    for _ in ("trained", "loaded"):
        result = run(
            dataset=named,
            loss_fn=lambda z, t: nn.functional.mse_loss(z, t["y"]),
            out=tmp_path,
            **options,
        )
        assert without_seconds(result.rows) == without_seconds(run(**options).rows)


def test_saved_files(tmp_path):
    options = {"validation": CLASSES, "replications": 2, "make_optimizer": torch.optim.Adam}
    result = run(partial(nn.Linear, 3, 3), CLASSES, nn.CrossEntropyLoss(), out=tmp_path, **options)
    assert result.save(tmp_path / "copy").read_bytes().startswith(b"\x89PNG")
    lines = (tmp_path / "copy/curves.csv").read_text().splitlines()
    assert lines[0] == "method,replication,epoch,seconds,train_loss,val_loss,val_accuracy"
    assert len(lines) == 1 + 3 * 2 * 3
    record = json.loads((tmp_path / "run.json").read_text())
    assert (len(set(record["settings"]["seeds"])), record["versions"]["torch"][0]) == (2, "2")

    model = nn.Linear(3, 3)
    model.load_state_dict(
        torch.load(tmp_path / "checkpoints/smgd-1.pt", weights_only=True)["model"]
    )
    accuracy = (model(X).argmax(1) == X.argmax(1)).float().mean().item()
    assert float(list(csv.DictReader(lines))[-1]["val_accuracy"]) == pytest.approx(accuracy)


def test_accuracy_of_a_binary_task_and_none_of_a_regression():
    signs = TensorDataset(X, (X.sum(1, keepdim=True) + 1 > 0).float())
    binary = run(dataset=signs, loss_fn=nn.BCEWithLogitsLoss(), validation=signs, lr=1e-30)
    assert binary.rows[0]["val_accuracy"] == 1
    assert run(validation=REGRESSION).rows[0]["val_accuracy"] is None


def test_one_method_diverges_and_the_others_go_on(tmp_path):
    def fails_on_a_repeated_sample(x):
        return x * math.nan if len(x.unique(dim=0)) < len(x) else x

    probabilities = TensorDataset(X, X[:, :1].sigmoid())
    result = run(
        lambda: nn.Sequential(nn.Linear(3, 1), nn.Sigmoid()),
        probabilities,
        nn.BCELoss(),  # BCELoss raises an error on NaN inputs, instead of returning NaN.
        augment=fails_on_a_repeated_sample,
        methods=["smgd", "fmgd"],
        out=tmp_path,
    )
    diverged = [{"method": "smgd", "replication": 0, "epoch": 1}]
    assert (
        result.diverged == json.loads((tmp_path / "run.json").read_text())["diverged"] == diverged
    )
    assert [row["method"] for row in result.rows] == ["smgd", "fmgd", "fmgd", "fmgd"]
    assert str(result).count("diverged") == 1


def test_a_huge_finite_loss_is_divergence(tmp_path):
    doubles = TensorDataset(*(tensor.double() for tensor in REGRESSION.tensors))
    result = run(
        lambda: constant_model().double(), doubles, lr=10, validation=doubles, out=tmp_path
    )
    assert len(result.diverged) == 3


def test_a_margin_of_accuracy_in_points_is_refused():
    with pytest.raises(ValueError, match=r"margin=2 would cover any accuracy.*0\.01"):
        classify(CLASSES, margin=2)


def test_a_damaged_checkpoint_is_named(tmp_path):
    run(out=tmp_path, methods=["fmgd"])
    path = tmp_path / "checkpoints/fmgd-0.pt"
    whole = path.read_bytes()
    weight = torch.load(path)["model"]["weight"].numpy().tobytes()
    for damaged in (whole[:500], whole.replace(weight, bytes(len(weight)))):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"fmgd-0\.pt cannot be loaded.*Delete it"):
            run(out=tmp_path, methods=["fmgd"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"make_model": constant_model()}, "lambda: model"),
        ({"methods": ["sgd"]}, "not 'sgd'"),
        ({"make_scheduler": ReduceLROnPlateau}, "fixed beforehand"),
        ({"epochs": 0}, "epochs must be at least 1"),
        ({"margin": -0.1}, "margin must be finite and zero or more"),
        ({"device": "gpu"}, "'gpu' cannot be used"),
        ({"dataset": [{"x": 1.0}] * 12}, r"must be \(inputs, targets\), not this dict"),
        ({"loss_fn": nn.MSELoss(reduction="none")}, "one number"),
        ({"loss_fn": nn.MSELoss(reduction="sum")}, "reduction='mean'"),
    ],
)
def test_bad_arguments_leave_no_files(tmp_path, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(out=tmp_path, **change)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_mixed_precision_on_cuda_is_close_to_float32():
    rounded, exact = (run(device="cuda", mixed_precision=flag).rows[-1] for flag in (True, False))
    assert rounded["train_loss"] == pytest.approx(exact["train_loss"], rel=0.1)


def classify(data, loss_fn=nn.functional.cross_entropy, **changes):
    return run(partial(nn.Linear, 3, 3), data, loss_fn, validation=data, **changes)


def test_accuracy_leaves_out_the_index_that_a_partial_ignores():
    loss_fn = partial(nn.functional.cross_entropy, ignore_index=7)
    labels = torch.arange(40) % 2 * 7
    result = classify(TensorDataset(X, labels), loss_fn, lr=5.0)
    assert result.rows[-1]["val_accuracy"] == 1


def test_counts_are_no_classes():
    counts = TensorDataset(X, torch.tensor([0, 1] * 19 + [2, 9]))
    result = classify(counts, lambda outputs, y: (outputs - y[:, None]).abs().mean())
    assert {row["val_accuracy"] for row in result.rows} == {None}
    assert result.verdict["measure"] == "val_loss"


def test_an_accuracy_that_never_moves_is_not_the_verdicts_measure():
    result = classify(TensorDataset(0 * X, (torch.arange(40) == 0).long()), lr=2.0)
    assert {row["val_accuracy"] for row in result.rows} == {39 / 40}
    assert result.verdict["measure"] == "val_loss"


def test_a_saved_run_that_measured_no_accuracy_goes_on(tmp_path):
    """Release 0.1.0 found none in a model's dict of outputs."""
    classify(CLASSES, out=tmp_path)
    state = torch.load(path := tmp_path / "checkpoints/fmgd-0.pt", weights_only=True)
    torch.save(state | {"rows": [row | {"val_accuracy": None} for row in state["rows"]]}, path)
    result = classify(CLASSES, out=tmp_path)
    assert result.verdict["measure"] == "val_loss"
    assert "only quality is judged" in str(result)
