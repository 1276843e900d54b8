"""Code that is replaced or edited after caching runs as it does in the plain model."""

import copy
import itertools
import sys
from types import MethodType, ModuleType

import pytest
import torch
from torch import nn

from fmgd_torch import cache_frozen
from fmgd_torch.frozen.model import model_info
from tests.frozen.twins import Net, assert_trains_alike, batches, train

NUMBERS = itertools.count()
SOURCE = """
import torch
from torch import nn

def inner(x): return x * 1.5
def helper(x): return inner(x) * 1.5
def hook(layer, given, output): return output * 1.5
def from_module(x): return x * 1.5

class Scale:
    def __call__(self, x): return x * 1.5

class Base(nn.Module):
    def inherited(self, x): return x * 1.5
    def overridden(self, x): return x * 1.5

class Block(Base):
    def __init__(self):
        super().__init__()
        self.linear, self.scale = nn.Linear(4, 4).requires_grad_(False), Scale()
        self.linear.register_forward_hook(hook)
    def method(self, x): return x * 1.5
    def overridden(self, x): return super().overridden(x)
    @staticmethod
    def static(x): return x * 1.5
    @property
    def factor(self): return 1.5
    @torch.no_grad()
    def decorated(self, x): return x * 1.5
    def forward(self, x):
        x = self.static(self.method(self.inherited(self.overridden(self.linear(x)))))
        x = itself.from_module(helper(self.scale(self.decorated(x)))) * self.factor
        return x / 1.5**12

class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.block, self.head = Block(), nn.Linear(4, 4)
    def forward(self, x): return self.head(self.block(x)) * 1.5
"""


@pytest.fixture
def fresh_code(monkeypatch):
    """Gives a new module each time, so that one twin's edits do not reach the other."""

    def load(name):
        # Each module gets a new name, because Dynamo remembers a module by its name.
        name = f"{name}_{next(NUMBERS)}"
        code = ModuleType(name)
        code.itself, code.__file__ = code, __file__
        monkeypatch.setitem(sys.modules, name, code)
        exec(compile(SOURCE, __file__, "exec"), vars(code))
        return code

    return load


def edit(function):
    """Replace the function's code in place, as `%autoreload` does."""
    constants = tuple(-0.5 if value == 1.5 else value for value in function.__code__.co_consts)
    assert constants != function.__code__.co_consts
    function.__code__ = function.__code__.replace(co_consts=constants)


def negated(self, x):
    return -x


def plain_forward(self, x):
    return self.head(self.block(x))


def only_linear(self, x):
    return self.linear(x)


def replace_block(code, model):
    model.block = copy.deepcopy(model.block)
    model.block.forward = MethodType(only_linear, model.block)


CHANGES = {
    "the class's forward": lambda code, model: setattr(code.Model, "forward", plain_forward),
    "a layer's class's forward": lambda code, model: setattr(code.Block, "forward", only_linear),
    "a method": lambda code, model: setattr(code.Block, "method", negated),
    "a new override": lambda code, model: setattr(code.Block, "inherited", negated),
    "a removed override": lambda code, model: (
        delattr(code.Block, "overridden"),
        setattr(code.Base, "overridden", negated),
    ),
    "the instance's forward": lambda code, model: setattr(
        model, "forward", MethodType(plain_forward, model)
    ),
    "a layer's own forward": lambda code, model: setattr(
        model.block, "forward", MethodType(only_linear, model.block)
    ),
    "a layer's own method": lambda code, model: setattr(model.block, "method", torch.sin),
    "another layer with its own forward": replace_block,
    "a global": lambda code, model: setattr(code, "inner", torch.sin),
    "edited forward": lambda code, model: edit(code.Model.forward),
    "edited method": lambda code, model: edit(code.Block.method),
    "edited base": lambda code, model: edit(code.Base.overridden),
    "edited static method": lambda code, model: edit(code.Block.static),
    "edited property": lambda code, model: edit(code.Block.factor.fget),
    "edited decorated method": lambda code, model: edit(code.Block.decorated.__wrapped__),
    "edited callable object": lambda code, model: edit(code.Scale.__call__),
    "edited global": lambda code, model: edit(code.inner),
    "edited function of a module": lambda code, model: edit(code.from_module),
    "edited hook": lambda code, model: edit(code.hook),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_changed_code_runs_and_is_cached_again(change, fresh_code):
    def run(name, wrap):
        code = fresh_code(name)
        torch.manual_seed(0)
        model = wrap(code.Model())
        return model, train(model, batches(), 4, lambda _, e: e == 2 and change(code, model))

    _, expected = run("plain_code", lambda model: model)
    model, found = run("cached_code", cache_frozen)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)
    assert model_info(model).hits == 6


def test_one_of_torchs_own_layers_is_patched(monkeypatch):
    def patch(model, epoch):
        monkeypatch.setattr(nn.Tanh, "forward", negated if epoch >= 2 else original)

    original = nn.Tanh.forward
    assert assert_trains_alike(Net(), epochs=4, before_epoch=patch).hits == 6


def test_many_edits_do_not_use_up_the_captures(fresh_code, monkeypatch):
    monkeypatch.setattr("fmgd_torch.frozen.capture._MAX_CAPTURES", 2)
    code, (x,) = fresh_code("edited_code"), batches(sizes=[3])
    model = cache_frozen(code.Model())
    for _ in range(4):
        code.inner.__code__ = code.inner.__code__.replace()
        model(x), model(x)
    assert (model_info(model).hits, model_info(model).reason) == (4, "head.weight is trainable")


@pytest.mark.filterwarnings("ignore::fmgd_torch.CacheWarning")
def test_code_that_changes_in_every_call_is_not_captured_for_ever(fresh_code, monkeypatch):
    monkeypatch.setattr("fmgd_torch.frozen.capture._MAX_CAPTURES", 2)
    code, (x,) = fresh_code("restless_code"), batches(sizes=[3])
    model = cache_frozen(code.Model())
    for _ in range(6):
        code.Model.forward.__code__ = code.Model.forward.__code__.replace()
        model(x)
    assert "could not be captured whole" in model_info(model).reason


@pytest.mark.filterwarnings("ignore::fmgd_torch.CacheWarning")
def test_accelerate_turns_on_mixed_precision_after_a_call():
    from accelerate import Accelerator
    from accelerate.state import AcceleratorState

    plain, (x,) = Net().eval(), batches(sizes=[5])
    cached = cache_frozen(copy.deepcopy(plain))
    in_float32 = cached(x)
    AcceleratorState._reset_state(reset_partial_state=True)
    try:
        plain, cached = Accelerator(cpu=True, mixed_precision="bf16").prepare(plain, cached)
        assert not torch.equal(plain(x), in_float32)
        for _ in range(3):
            assert torch.equal(cached(x), plain(x))
    finally:
        AcceleratorState._reset_state(reset_partial_state=True)
    assert model_info(cached).hits > 0


@pytest.mark.filterwarnings("ignore::fmgd_torch.CacheWarning")
def test_a_hook_that_avoids_compilers_runs_if_it_is_kept_from_the_tracer():
    @torch.compiler.disable
    def hook(layer, given, output):
        return None if torch.compiler.is_compiling() else -output

    model = Net()
    model.body[2].register_forward_hook(hook)
    assert assert_trains_alike(model).hits > 0
