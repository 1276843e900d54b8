"""Whatever the forward pass does, training is that of the plain model."""

import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from fmgd_torch import CacheWarning
from tests.frozen.twins import Net, assert_trains_alike, batches, frozen


def test_batch_norm_in_training_mode_is_cached_and_its_statistics_move():
    info = assert_trains_alike(Net())
    assert (info.cut, info.reason) == ("body.2 (Tanh)", "head.weight is trainable")
    assert (info.batches, info.hits, info.misses) == (3, 6, 3)


@pytest.mark.filterwarnings("ignore::fmgd_torch.CacheWarning")
def test_batch_norm_with_a_cumulative_average():
    assert_trains_alike(Net(body=frozen(nn.Linear(4, 4), nn.BatchNorm1d(4, momentum=None))))


def test_caching_stops_before_dropout():
    info = assert_trains_alike(Net(body=frozen(nn.Linear(4, 4), nn.Dropout(), nn.Linear(4, 4))))
    assert (info.cut, info.hits) == ("body.0 (Linear)", 6)
    assert info.reason == "body.1 (Dropout) draws random numbers"


def without_gradients(net, x):
    with torch.no_grad():
        features = net.body(x)
    return net.head(features)


def changes_a_view(net, x):
    features = net.body(x)
    features[:, :2] += net.head(x)[:, :2]
    return features


CACHED = {
    "in place": lambda net, x: net.body(x).mul_(net.head.bias),
    "a view": changes_a_view,
    "no_grad": without_gradients,
    "frozen after trainable": lambda net, x: net.top(net.head(net.body(x))),
    "two branches": lambda net, x: net.head(net.body(x)) * net.top(x),
    "called twice": lambda net, x: net.head(net.body(x) + net.body(2 * x)),
    "noise beside": lambda net, x: torch.randn_like(x) + net.head(net.body(x)),
    "checkpointing": lambda net, x: checkpoint(net.head, net.body(x), use_reentrant=False),
    "a dict": lambda net, x: {"features": net.body(x), "logits": net.head(x)},
}


@pytest.mark.parametrize("function", CACHED.values(), ids=CACHED)
def test_forward_passes(function):
    assert assert_trains_alike(Net(function)).hits > 0


UNCAPTURED = {
    "a branch on values": lambda net, x: net.head(net.body(x if x.sum() > 0 else -x)),
    "NumPy's random": lambda net, x: net.head(net.body(x) * np.random.rand()),
    "item": lambda net, x: net.head(net.body(x)) * x.max().item(),
}


@pytest.mark.filterwarnings("ignore::fmgd_torch.CacheWarning")
@pytest.mark.parametrize("function", UNCAPTURED.values(), ids=UNCAPTURED)
def test_what_may_not_be_captured_whole_still_has_its_frozen_parts_cached(function):
    assert assert_trains_alike(Net(function)).hits > 0


@pytest.mark.filterwarnings("ignore::fmgd_torch.CacheWarning")
@pytest.mark.parametrize(
    "function",
    [
        lambda net, x: net.head(net.body(x)) + x.add_(net.head.bias.detach()),
        lambda net, x: net.head(net.body(x * random.random())),
    ],
)
def test_in_doubt_it_computes(function):
    assert assert_trains_alike(Net(function)).hits == 0


def follow_the_head(model, epoch):
    model.body[0].weight.data.lerp_(model.head.weight.data, 0.1)


CHANGES = {
    "unfrozen": lambda model, epoch: model.body[0].requires_grad_(epoch == 2),
    "eval": lambda model, epoch: model.train(epoch % 2 == 0),
    "a moving average through .data": follow_the_head,
    "load_state_dict": lambda model, epoch: model.body[0].load_state_dict(
        {"weight": torch.eye(4) * (epoch // 2 + 1), "bias": torch.zeros(4)}
    ),
    "a replaced layer": lambda model, epoch: epoch == 2 and model.body.add_module("2", nn.ReLU()),
    "an attribute": lambda model, epoch: setattr(model.body[1], "eps", 0.1 + epoch // 2),
    "a later hook": lambda model, epoch: (
        epoch == 2 and model.body[0].register_forward_hook(lambda *given: given[2] ** 2)
    ),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_changes_between_epochs(change):
    assert_trains_alike(Net(), epochs=4, before_epoch=change)


@pytest.mark.filterwarnings("ignore::fmgd_torch.CacheWarning")
def test_a_hook_that_records_sees_every_call():
    seen, model = [], Net()
    model.body[0].register_forward_hook(lambda *given: seen.append(given[2].clone()))
    assert_trains_alike(model)
    torch.testing.assert_close(seen[9:], seen[:9])


def test_autocast_is_part_of_the_key():
    def call(model, x):
        with torch.autocast("cpu", torch.bfloat16, enabled=random.random() < 0.5):
            return model(x)

    model = Net(body=frozen(nn.Linear(4, 4), nn.Tanh()))
    assert assert_trains_alike(model, epochs=5, call=call).hits > 0


@pytest.mark.parametrize(
    ("weights", "autocast"), [(torch.half, torch.bfloat16), (torch.bfloat16, torch.half)]
)
def test_a_backbone_of_another_precision_than_autocasts(weights, autocast):
    def call(model, x):
        with torch.autocast("cpu", autocast):
            return model(x)

    model = Net(body=frozen(nn.Linear(4, 4), nn.Tanh()).to(weights))
    assert assert_trains_alike(model, call=call).hits == 6


def test_inputs_that_differ_only_in_one_bit_or_in_order_or_in_shape():
    (x,) = batches(sizes=[4])
    nudged = x.clone()
    nudged[3, 3] = torch.nextafter(x[3, 3], x[3, 3] + 1)
    data = [x, nudged, x.flip(0), x.T.contiguous(), x.view(2, 2, 4)]
    info = assert_trains_alike(Net(body=frozen(nn.Linear(4, 4))), data)
    assert info.batches == len(data)


def test_a_wholly_frozen_teacher_whose_output_is_changed():
    teacher = frozen(nn.Linear(4, 4), nn.Tanh()).eval()
    info = assert_trains_alike(teacher, call=lambda model, x: model(x).mul_(2))
    assert (info.reason, info.hits) == ("nothing: the output is cached", 6)


def test_lora_in_the_first_layer_says_why():
    def lora(net, x):
        return net.body(nn.functional.linear(x, net.top[0].weight + net.head.weight))

    with pytest.warns(CacheWarning, match="caches nothing.*head.weight is trainable") as caught:
        assert assert_trains_alike(Net(lora)).cut is None
    assert len(caught) == 1


def test_a_fixed_part_is_cached_within_max_memory():
    info = assert_trains_alike(Net(), batches(sizes=[5] * 6), max_memory=5000)
    assert 0 < info.batches < 6
    assert info.nbytes <= 5000
    assert info.hits == 2 * info.batches


def test_it_gives_up_where_no_batch_repeats():
    with pytest.warns(CacheWarning, match="FixedLoader.*views=") as caught:
        info = assert_trains_alike(Net(), batches(sizes=[5] * 30), max_memory=5000, epochs=1)
    assert (len(caught), info.nbytes) == (1, 0)
