"""The same uses of FMGD and of `torch.optim.SGD`, side by side."""

import copy
import pickle
from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_state_dict,
)
from torch.optim import SGD, lr_scheduler
from torch.testing import assert_close

from fmgd_torch import FMGD, PolynomialDecay
from tests.jobs import torchrun
from tests.jobs.optimizing import BATCHES, loss_on, mean_weights, new_model, train, weights

SETTINGS = {"lr": 0.1, "momentum": 0.5, "weight_decay": 0.01}
Averaging = partial(FMGD, num_batches=4, average=True)
Both = partial(Averaging, variance_reduction=True)
OVERFLOWS = (0, 5, 7)


def build(kind, **settings):
    model = new_model()
    return model, kind(model.parameters(), **SETTINGS | settings)


def train_scaled(model, optimizer, steps=12, overflows=OVERFLOWS, clip=False, **options):
    device, iterates = weights(model).device.type, []
    scaler = torch.amp.GradScaler(device, init_scale=1024.0)
    for step in range(steps):
        optimizer.zero_grad()
        loss = loss_on(model, step)
        scaler.scale(loss * torch.inf if step in overflows else loss).backward()
        if clip:
            scaler.unscale_(optimizer)
            nn.utils.clip_grad_value_(model.parameters(), 0.1)
        scaler.step(optimizer, **{name: value(step) for name, value in options.items()})
        scaler.update()
        iterates.append(weights(model))
    return torch.stack(iterates)


@pytest.mark.parametrize("clip", [False, True])
@pytest.mark.parametrize("overflows", [OVERFLOWS, range(12)])
def test_a_step_that_the_scaler_skips_counts_and_moves_nothing(device, clip, overflows):
    iterates = []
    for kind in (SGD, FMGD, Averaging):
        model, optimizer = build(kind)
        model.to(device)  # The model is moved after the optimizer is made, which SGD allows.
        iterates.append(train_scaled(model, optimizer, overflows=overflows, clip=clip))
        assert_close(iterates[-1], iterates[0], rtol=0, atol=0)
    assert_close(mean_weights(model, optimizer), iterates[0][8:].mean(0))


@pytest.mark.parametrize("options", [{}, {"batch_index": lambda step: step % 4}])
def test_variance_reduction_keeps_its_place_over_skipped_steps(options):
    found = train_scaled(*build(Both, momentum=0, weight_decay=0), **options)
    model = new_model()
    memory = torch.zeros(4, len(weights(model)), dtype=torch.float64)
    for step in range(12):
        if step % 4 == 0:
            mean = memory.mean(0)
        if step not in OVERFLOWS:
            gradients = torch.autograd.grad(loss_on(model, step), list(model.parameters()))
            gradient = nn.utils.parameters_to_vector(gradients)
            moved = weights(model) - 0.1 * (gradient - memory[step % 4] + mean)
            nn.utils.vector_to_parameters(moved, model.parameters())
            memory[step % 4] = gradient
        assert_close(found[step], weights(model))


def test_the_scaler_with_sparse_gradients():
    tables = []
    for kind in (SGD, Averaging):
        table = nn.Embedding.from_pretrained(torch.eye(4), freeze=False, sparse=True)
        optimizer, scaler = kind(table.parameters(), 0.1, momentum=0.5), torch.amp.GradScaler("cpu")
        for step, factor in enumerate([torch.inf, 1, 1, 1]):
            optimizer.zero_grad()
            scaler.scale(table(torch.tensor([step, 1, 1])).square().sum() * factor).backward()
            scaler.step(optimizer)
            scaler.update()
        tables.append(table.weight)
    assert_close(*tables)


def test_the_scaler_with_a_hook_a_copy_and_a_wrapper():
    class Wrapper:
        def __init__(self, inner):
            self.inner = inner

        def __getattr__(self, name):
            return getattr(self.inner, name)

    def hooked(model, optimizer):
        def clip(*_):
            nn.utils.clip_grad_value_(model.parameters(), 0.1)

        optimizer.register_step_pre_hook(clip)
        return model, optimizer

    for change in (hooked, lambda *parts: copy.deepcopy(parts), lambda m, o: (m, Wrapper(o))):
        assert_close(*(train_scaled(*change(*build(kind))) for kind in (Averaging, SGD)))


@pytest.mark.filterwarnings("ignore:torch.distributed is ", "ignore:TypedStorage is deprecated")
@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.parametrize("stop", [0, 2, 4, 7])
def test_a_distributed_checkpoint_resumes_exactly(tmp_path, stop, flatten):
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)

    def parts():
        model, optimizer = build(Both)
        return model, optimizer, PolynomialDecay(optimizer, 1, steps_per_epoch=4)

    def state_of(model, optimizer, scheduler):
        states = get_state_dict(model, optimizer, options=options)
        return {"model_state_dict": states[0], "optim_state_dict": states[1], "rate": scheduler}

    unbroken, first, second = parts(), parts(), parts()
    train(*unbroken, steps=range(7))
    train(*first, steps=range(stop))
    dcp.save(state_of(*first), checkpoint_id=tmp_path)
    state = state_of(*second)
    dcp.load(state, checkpoint_id=tmp_path)
    del state["rate"]
    set_state_dict(*second[:2], **state, options=options)
    for resumed in (first, second):
        train(*resumed, steps=range(stop, 7))
        assert torch.equal(weights(resumed[0]), weights(unbroken[0]))
        assert torch.equal(mean_weights(*resumed[:2]), mean_weights(*unbroken[:2]))


def test_a_skipped_first_step_leaves_all_the_keys_that_a_checkpoint_will_ask_for():
    skipped, trained = build(Both), build(Both)
    train_scaled(*skipped, steps=1)
    train(*trained, steps=range(5))
    assert list(map(set, skipped[1].state.values())) == list(map(set, trained[1].state.values()))


def test_a_warm_up_from_zero_counts_its_first_step():
    runs = []
    for kind in (SGD, Averaging):
        model, optimizer = build(kind)
        scheduler = lr_scheduler.LambdaLR(optimizer, lambda step: step / 4)
        runs.append(train(model, optimizer, scheduler, steps=range(4)))
    assert_close(mean_weights(model, optimizer), runs[0].mean(0))


def test_autocast_follows_the_weights_into_the_average_and_back(device):
    model = new_model().float().to(device)
    optimizer, x = Averaging(model.parameters(), 0.3), BATCHES[0][0].float().to(device)
    train(model, optimizer, steps=range(4))
    last = copy.deepcopy(model)
    with optimizer.averaged():
        mean = copy.deepcopy(model)
    with torch.autocast(device, torch.bfloat16):
        assert torch.equal(model(x), last(x))
        with optimizer.averaged():
            assert torch.equal(model(x), mean(x))
        assert torch.equal(model(x), last(x))
        assert not torch.equal(mean(x), last(x))


def test_training_goes_on_after_an_average_in_inference_mode():
    (model, optimizer), unbroken = build(Both), build(Both)
    train(model, optimizer, steps=range(5))
    with torch.inference_mode(), optimizer.averaged():
        loss_on(model, 0)
    assert torch.equal(train(model, optimizer, steps=range(5, 12)), train(*unbroken)[5:])


@pytest.mark.skipif(torch.__version__ < "2.7", reason="its FSDP2 does not run on a CPU")
def test_fsdp2_gives_the_result_of_one_process(tmp_path):
    assert torchrun(2, "-m", "tests.jobs.optimizing", tmp_path).stdout.count("all equal") == 2


@pytest.mark.parametrize(
    "make_scheduler",
    [
        partial(lr_scheduler.OneCycleLR, max_lr=0.2, total_steps=13),
        partial(lr_scheduler.CyclicLR, base_lr=0.01, max_lr=0.2, step_size_up=3),
        partial(torch.optim.swa_utils.SWALR, swa_lr=0.05),
    ],
)
def test_torchs_schedulers_drive_it(make_scheduler):
    runs = [build(kind) for kind in (Averaging, SGD)]
    assert torch.equal(*(train(m, optimizer, make_scheduler(optimizer)) for m, optimizer in runs))


def test_a_tensor_rate_stays_the_callers():
    results = []
    for kind in (Averaging, SGD):
        lr = torch.tensor(0.1)
        model, optimizer = build(kind, lr=lr)
        train(model, optimizer)
        lr.fill_(0.01)
        results.append(train(model, optimizer))
    assert_close(*results)
    with pytest.raises(ValueError, match="lr must be one number"):
        build(FMGD, lr=torch.ones(2))


def test_named_and_lazy_parameters():
    model = nn.LazyLinear(1, dtype=torch.float64)
    optimizer = Both(model.named_parameters(), 0.1)
    iterates = train(model, optimizer)
    assert optimizer.state_dict()["param_groups"][0]["param_names"] == ["weight", "bias"]
    assert_close(mean_weights(model, optimizer), iterates[8:].mean(0))


@pytest.mark.parametrize("copy_of", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_alone(copy_of):
    original = build(Both)
    train(*original, steps=range(6))
    twin = copy_of(original)
    assert torch.equal(mean_weights(*twin), mean_weights(*original))
    assert torch.equal(*(train(*run, steps=range(6, 12)) for run in (original, twin)))
    assert torch.equal(mean_weights(*twin), mean_weights(*original))


def test_hooks_may_rewrite_the_state_on_its_way_out_and_in():
    def zero_the_state(optimizer):
        for state in optimizer.state.values():
            assert all(value.any() for value in state.values())
            torch._foreach_zero_(list(state.values()))

    for kind in (SGD, Both):
        (model, first), (_, second) = build(kind), build(kind)
        train(model, first)
        first.register_state_dict_post_hook(lambda _, state: {"wrapped": state})
        second.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
        second.load_state_dict(first.state_dict())
        assert_close(second.state_dict()["state"], first.state_dict()["wrapped"]["state"])
        second.register_load_state_dict_post_hook(zero_the_state)
        second.load_state_dict(first.state_dict())
        assert not any(value.any() for state in second.state.values() for value in state.values())


def test_a_compiled_step_counts():
    model, optimizer = build(Averaging)
    optimizer.step = torch.compile(optimizer.step, backend="eager")
    expected = train(*build(SGD), steps=range(4))
    assert_close(train(model, optimizer, steps=range(4)), expected)
    assert_close(mean_weights(model, optimizer), expected.mean(0))


@pytest.mark.filterwarnings("ignore:::lightning")
def test_lightning_clips_scales_and_averages():
    lightning = pytest.importorskip("lightning.pytorch")

    class Module(lightning.LightningModule):
        def __init__(self, kind):
            super().__init__()
            self.kind, self.model, self.iterates = kind, new_model(), []

        def configure_optimizers(self):
            return self.kind(self.parameters(), **SETTINGS)

        def training_step(self, step):
            return loss_on(self.model, step) * (torch.inf if step in OVERFLOWS else 1)

        def on_train_batch_end(self, *_):
            self.iterates.append(weights(self.model))

    modules = Module(SGD), Module(Averaging)
    for module in modules:
        scaler = torch.amp.GradScaler("cpu")
        lightning.Trainer(
            accelerator="cpu",
            plugins=lightning.plugins.MixedPrecision("16-mixed", "cpu", scaler),
            gradient_clip_val=0.1,
            max_epochs=1,
            barebones=True,
        ).fit(module, range(12))
    assert_close(module.iterates, modules[0].iterates)
    wrapper = module.optimizers()
    assert_close(mean_weights(module.model, wrapper), torch.stack(module.iterates[8:]).mean(0))
    with wrapper.averaged(), pytest.raises(RuntimeError, match="inside averaged"):
        wrapper.optimizer.step()


def test_a_scaler_of_ones_own_on_fabrics_wrapper():
    fabric = pytest.importorskip("lightning.fabric").Fabric(accelerator="cpu")
    runs = [build(kind) for kind in (Averaging, SGD)]
    assert_close(*(train_scaled(m, fabric.setup_optimizers(optimizer)) for m, optimizer in runs))


def test_accelerate_scales_and_averages():
    accelerate = pytest.importorskip("accelerate")
    accelerate.Accelerator(cpu=True)
    try:
        iterates = {}
        for kind in (SGD, Averaging):
            (model, optimizer), scaler = build(kind), torch.amp.GradScaler("cpu")
            wrapper = accelerate.optimizer.AcceleratedOptimizer(optimizer, scaler=scaler)
            for step in range(12):
                wrapper.zero_grad()
                loss = loss_on(model, step)
                scaler.scale(loss * torch.inf if step in OVERFLOWS else loss).backward()
                wrapper.step()
                iterates.setdefault(kind, []).append(weights(model))
    finally:
        accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    assert_close(iterates[Averaging], iterates[SGD])
    assert_close(mean_weights(model, optimizer), torch.stack(iterates[SGD][8:]).mean(0))


def test_a_subclass_may_have_a_member_called_optimizer():
    class Paired(FMGD):
        optimizer = SGD([torch.zeros(1)])

    theta = torch.zeros(1, requires_grad=True)
    optimizer = Paired([theta], lr=1.0, num_batches=1, average=True)
    theta.grad = torch.ones(1)
    optimizer.step()
    with optimizer.averaged(), pytest.raises(RuntimeError, match="inside averaged"):
        optimizer.step()
