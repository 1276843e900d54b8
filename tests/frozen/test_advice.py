"""What `cache_frozen` says when it saves nothing names the true cause, and its advice works."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset

from fmgd_torch import CacheWarning, FixedLoader, cache_frozen, cache_info
from fmgd_torch.frozen.model import model_info
from tests.frozen.twins import Net, batches, frozen


class Augmented(Dataset):
    def __init__(self):
        self.transform = lambda x: x + torch.rand(4)

    def __len__(self):
        return 20

    def __getitem__(self, index):
        return self.transform(torch.full((4,), float(index)))


def hits(model, data=None, epochs=3, after_epoch=None):
    for _ in range(epochs):
        for x in data or batches():
            model(x)
        if after_epoch:
            after_epoch()
    return model_info(model).hits


def advises(words):
    return pytest.warns(CacheWarning, match=words)


def test_nothing_is_frozen():
    model = cache_frozen(Net().requires_grad_(True))
    with advises(r"Freeze some with requires_grad_\(False\)"):
        assert hits(model) == 0
    model.body.requires_grad_(False)
    assert hits(model) == 6


def test_the_model_is_compiled():
    with advises("Use one of the two, or each on its own submodule"):
        cache_frozen(torch.compile(Net(), backend="eager"))
    assert hits(cache_frozen(Net())) == 6
    model = Net()
    cache_frozen(model.body)
    model.head.compile(backend="eager")
    assert hits(model) == 6


def test_the_first_layer_is_random():
    def make():
        return Net(body=frozen(nn.Dropout(), nn.Linear(4, 4)))

    with advises(r"Dropout.*call \.eval\(\) on the frozen part"):
        assert hits(cache_frozen(make())) == 0
    (model := cache_frozen(make())).body.eval()
    assert hits(model) == 6


def test_the_memory_is_full_of_batches_that_do_not_repeat():
    def make(max_memory):
        return cache_frozen(Net(), max_memory=max_memory)

    source = DataLoader(Augmented(), 5, shuffle=True)
    with advises("FixedLoader, and give it views= if it augments"):
        assert hits(make(8000), source, epochs=9) == 0
    assert hits(make(8000), FixedLoader(source, views=1), epochs=9) > 0


def test_the_memory_holds_no_batch():
    with advises("give cache_frozen a larger max_memory"):
        assert hits(model := cache_frozen(Net(), max_memory=10)) == 0
    assert "did not fit in memory" in cache_info(model)
    assert hits(cache_frozen(Net(), max_memory="1MB")) == 6


def test_augmented_batches_never_repeat():
    source = DataLoader(Augmented(), 5, shuffle=True)
    assert hits(model := cache_frozen(Net()), FixedLoader(source), epochs=5) == 0
    assert "give FixedLoader views=4" in cache_info(model)
    assert hits(cache_frozen(Net()), FixedLoader(source, views=4), epochs=5) == 4


@pytest.mark.parametrize("is_augmented", [False, True])
def test_weights_are_blamed_only_if_batches_did_repeat(is_augmented):
    def merge_and_unmerge():
        model.body[0].weight.add_(1).sub_(1)

    model, data = cache_frozen(Net()), DataLoader(Augmented(), 5) if is_augmented else None
    assert hits(model, data, after_epoch=merge_and_unmerge) == 0
    assert ("views=4" in cache_info(model)) == is_augmented
    assert ("weights were rewritten" in cache_info(model)) != is_augmented


@pytest.mark.parametrize("count", [3, 12])
def test_a_hook_that_appends_to_a_list(count):
    def hooked():
        model = cache_frozen(nn.Sequential(frozen(nn.Linear(4, 4))[0], nn.Linear(4, 4)))
        return model, model[0].register_forward_hook(lambda _, __, output: seen.append(output))

    seen, data = [], batches(sizes=[5] * count)
    model, hook = hooked()
    assert hits(model, data, epochs=2) == 0
    assert "as when a hook appends to a list" in cache_info(model)
    assert "views" not in cache_info(model)

    model, hook = hooked()
    model(data[0])
    hook.remove()
    assert hits(model, data, epochs=2) == count
