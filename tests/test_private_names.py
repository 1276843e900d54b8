"""Other libraries still have the private names that we use, and losing one does not pass unseen."""

import importlib
import inspect
import re
import warnings
from pathlib import Path

import lightning as L
import pytest
import torch
from accelerate import Accelerator, skip_first_batches
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler
from torchdata.stateful_dataloader import StatefulDataLoader

import fmgd_torch
from fmgd_torch import CacheWarning, FixedLoader, FMGDWarning, cache_frozen, cache_info
from fmgd_torch.frozen import private_names as frozen_names
from fmgd_torch.integrations.private_names import NAMES, missing, warn_if_changed
from tests.frozen.twins import Net, assert_trains_alike
from tests.jobs.frameworks import QUIET

# The library uses these names but, unlike those in `NAMES`, does not check at run time that they
# exist. Only `test_the_names_are_there` does. Losing one is harmless: `cache_frozen` would fail to
# capture the model and run it uncached, or at worst a warning would not be given.
PINNED_ONLY = {
    "torch._C:_log_api_usage_once": "",
    "torch._C:_set_grad_enabled": "",
    "torch._ops:HigherOrderOperator": "",
    "torch:ops.aten.add.Tensor._schema": "",
    "torch.amp.autocast_mode:_enter_autocast": "",
    "torch.amp.autocast_mode:_exit_autocast": "",
    "torch.autograd.grad_mode:_enter_inference_mode": "",
    "torch.autograd.grad_mode:_exit_inference_mode": "",
    "torch.nn.attention:_backend_from_string": "",
    "torch.nn.attention:_sdpa_kernel": "",
    "torch.utils.data:DataLoader.__iter__": "_iterator",
    "torch.utils.data.dataloader:_BaseDataLoaderIter.__init__": "loader",
    "transformers.trainer:Trainer": "",
}


def forget_lookups():
    warn_if_changed.cache_clear()
    frozen_names.why_unsupported.cache_clear()


@pytest.fixture(autouse=True)
def names_are_looked_up_anew():
    forget_lookups()
    yield
    forget_lookups()


@pytest.mark.parametrize(
    "names", [*NAMES.values(), frozen_names.NAMES, PINNED_ONLY], ids=[*NAMES, "frozen", "others"]
)
def test_the_names_are_there(names):
    assert missing(names) == []


def test_the_values_and_settings_are_there():
    from torchdata.stateful_dataloader.stateful_dataloader import _ITERATOR_FINISHED

    from fmgd_torch.frozen.capture import _DYNAMO_SETTINGS

    assert _ITERATOR_FINISHED == "_iterator_finished"
    assert "shuffle" in inspect.signature(DistributedSampler).parameters
    # Older releases of torch lack some of `_DYNAMO_SETTINGS`. That is harmless, because they also
    # lack the behaviour that those settings turn off, so only recent releases are checked.
    if torch.__version__ >= "2.14":
        assert [name for name in _DYNAMO_SETTINGS if not hasattr(torch._dynamo.config, name)] == []


def test_each_function_that_is_sought_on_the_stack_is_listed():
    listed = {re.split("[.:]", path)[-1] for names in NAMES.values() for path in names}
    source = "".join(p.read_text("utf-8") for p in Path(fmgd_torch.__file__).parent.rglob("*.py"))
    sought = set(re.findall(r'direct_caller\(.*, "(\w+)"\)', source))
    assert "skip_first_batches" in sought
    assert sought <= listed


def test_a_lost_attribute_module_or_variable_is_named():
    names = {"json:dumps": "indent gone", "json:gone": "", "json.gone:dumps": ""}
    assert missing(names) == ["gone in json.dumps", "json.gone", "json.gone.dumps"]


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("torch._dynamo", "run"),
        ("torch._dynamo", "OptimizedModule"),
        ("torch._C", "_len_torch_dispatch_stack"),
        ("torch.autograd.forward_ad", "_current_level"),
    ],
)
def test_without_a_name_of_torchs_the_model_stays_plain(monkeypatch, module, name):
    model, x = nn.Sequential(nn.Linear(4, 4).requires_grad_(False), nn.Tanh()), torch.ones(2, 4)
    expected = model(x)
    monkeypatch.delattr(importlib.import_module(module), name)
    with pytest.warns(CacheWarning, match=f"lacks {module}.{name}") as caught:
        assert cache_frozen(model) is model
    assert len(caught) == 1
    assert torch.equal(model(x), expected)
    assert name in cache_info(model)


def test_a_capture_that_misses_a_name_falls_back(monkeypatch):
    monkeypatch.setattr("fmgd_torch.frozen.rewriting.torch", object())
    with pytest.warns(CacheWarning, match="could not be captured") as caught:
        assert assert_trains_alike(Net()).hits == 0
    assert len(caught) == 1


def under_accelerate(loader):
    prepared = Accelerator(cpu=True).prepare(FixedLoader(loader))
    assert len(list(skip_first_batches(prepared, 1))) == 1
    return list(prepared)


def under_fabric(loader):
    return list(L.Fabric(accelerator="cpu").setup_dataloaders(FixedLoader(loader)))


def under_lightning(loader):
    class Module(L.LightningModule):
        def training_step(self, batch):
            seen.append(batch)

        def configure_optimizers(self):
            return torch.optim.SGD([nn.Parameter(torch.ones(()))], 0.1)

    seen = []
    L.Trainer(max_epochs=1, **QUIET).fit(Module(), FixedLoader(loader))
    return seen


def under_torchdata(loader):
    return list(FixedLoader(StatefulDataLoader(loader.dataset, loader.batch_size)))


@pytest.mark.parametrize(
    ("package", "run"),
    [
        ("accelerate", under_accelerate),
        ("lightning", under_fabric),
        ("lightning", under_lightning),
        ("torchdata", under_torchdata),
    ],
)
def test_a_framework_that_lost_a_name_is_warned_of_once_and_only_in_use(monkeypatch, package, run):
    for framework in NAMES:
        monkeypatch.setitem(NAMES, framework, {f"{framework}:_renamed": ""})
    loader = DataLoader(range(8), 4)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert [batch.tolist() for batch in run(loader)] == [batch.tolist() for batch in loader]
    (warning,) = (warning for warning in caught if issubclass(warning.category, FMGDWarning))
    assert f"lacks {package}._renamed" in str(warning.message)
    assert warning.filename == __file__
