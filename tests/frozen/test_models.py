"""Real architectures, with random weights, and the tools that are used around them."""

import copy
import gc
import io
import subprocess
import sys
import weakref

import lightning as L
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from fmgd_torch import CacheWarning, FixedLoader, cache_frozen, cache_info
from fmgd_torch.frozen.model import model_info
from tests.frozen.twins import Net, assert_trains_alike, batches
from tests.jobs import torchrun
from tests.jobs.frameworks import QUIET


def training_only(model, *prefixes):
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name.startswith(prefixes))
    return model.train()


def test_torchvisions_resnet():
    from torchvision.models.resnet import BasicBlock, ResNet

    model = training_only(ResNet(BasicBlock, [1, 1, 1, 1], num_classes=2), "layer4", "fc")
    info = assert_trains_alike(model, batches(3, 64, 64, sizes=(4, 3)), epochs=2)
    assert (info.cut, info.hits) == ("layer3.0.relu (ReLU)", 2)


def test_timms_vision_transformer_with_stochastic_depth():
    from timm.models import VisionTransformer

    model = VisionTransformer(16, 8, embed_dim=8, depth=2, num_heads=2, drop_path_rate=0.5)
    info = assert_trains_alike(training_only(model, "head"), batches(3, 16, 16))
    assert (info.reason, info.hits) == ("blocks.1.drop_path1 (DropPath) draws random numbers", 6)


@pytest.mark.filterwarnings("ignore:`gradient_checkpointing_enable`")
@pytest.mark.parametrize("checkpointing", [False, True])
def test_bert_with_padding(checkpointing):
    from transformers import BertConfig, BertForSequenceClassification

    sizes = {"hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2}
    dropouts = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
    model = BertForSequenceClassification(
        BertConfig(vocab_size=20, intermediate_size=8, **sizes, **dropouts)
    )
    if checkpointing:
        model.gradient_checkpointing_enable({"use_reentrant": False})
        model.disable_input_require_grads()
    data = [
        {"input_ids": ids, "attention_mask": (ids > 3).long(), "labels": ids[:, 0] % 2}
        for ids in (torch.randint(20, shape) for shape in ((4, 6), (4, 9), (3, 5)))
    ]
    model = training_only(model, "bert.encoder.layer.1", "classifier")
    info = assert_trains_alike(model, data, call=lambda model, batch: model(**batch))
    assert info.hits >= 4
    assert "layer.0" in info.cut


def test_the_model_keeps_its_class_and_keys_and_can_be_saved_and_copied():
    model, (x,) = nn.Sequential(*Net().children()).eval(), batches(sizes=[3])
    keys, expected = list(model.state_dict()), model(x)
    cache_frozen(model)(x)
    torch.save(model, file := io.BytesIO())
    file.seek(0)
    twins = [copy.deepcopy(model), torch.load(file, weights_only=False)]
    model[0][0].weight.data.zero_()
    assert (type(model), list(model.state_dict())) == (nn.Sequential, keys)
    assert not torch.equal(model(x), expected)
    for twin in twins:
        assert torch.equal(twin(x), expected)


def test_a_model_that_is_let_go_frees_its_cache():
    model = cache_frozen(Net())
    model(*batches(sizes=[3]))
    weight, model = weakref.ref(model.body[0].weight), None
    gc.collect()
    assert weight() is None


def test_dropped_models_are_freed_by_the_next_call_of_cache_frozen():
    held = []
    gc.disable()
    try:
        for _ in range(3):
            model = cache_frozen(Net())
            model(*batches(sizes=[3]))
            (results,) = model._compiled_call_impl.parts[0].results.values()
            held += map(weakref.ref, [model.body[0].weight, *results])
            del model, results
        cache_frozen(Net())
        assert all(reference() is None for reference in held)
    finally:
        gc.enable()


@pytest.mark.parametrize("compiles_first", [False, True])
def test_a_model_that_the_user_compiles_too_trains_right_and_says_why(compiles_first):
    def call(model, x):
        return (model if compiles_first else torch.compile(model, backend="eager"))(x)

    model = Net()
    if compiles_first:
        model.compile(backend="eager")
    with pytest.warns(CacheWarning, match="torch.compile"):
        assert_trains_alike(model, call=call)
    assert "torch.compile" in cache_info(model)


@pytest.mark.filterwarnings("ignore:::lightning")
def test_under_lightning_with_views():
    class Module(L.LightningModule):
        def __init__(self, net):
            super().__init__()
            self.net = net

        def training_step(self, batch):
            return self.net(batch).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    def noisy(rows):
        return torch.stack(rows) + torch.rand(())

    plain, (rows,) = Net(), batches(sizes=[12])
    cached = cache_frozen(copy.deepcopy(plain))
    for net in (plain, cached):
        loader = FixedLoader(DataLoader(rows, 4, shuffle=True, collate_fn=noisy), views=2)
        L.Trainer(max_epochs=5, **QUIET).fit(Module(net), loader)
    torch.testing.assert_close(cached.state_dict(), plain.state_dict())
    assert (model_info(cached).hits, model_info(cached).misses) == (9, 6)


def test_under_ddp():
    assert torchrun(2, "-m", "tests.jobs.frozen").stdout.count("6 hits") == 4


def test_dynamo_is_imported_only_on_use():
    code = "import sys, fmgd_torch as f; f.cache_frozen; assert 'torch._dynamo' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_switch_leaves_the_model_plain(monkeypatch):
    monkeypatch.setenv("FMGD_DISABLE_CACHE", "1")
    assert assert_trains_alike(model := Net()).misses == 0
    assert cache_info(model) == "Nothing is cached: FMGD_DISABLE_CACHE is set"
    test_bad_arguments()


def test_bad_arguments():
    with pytest.raises(TypeError, match="not a list"):
        cache_frozen([])
    with pytest.raises(TypeError, match="not a DataLoader"):
        cache_info(DataLoader([]))
    with pytest.raises(ValueError, match="8GB"):
        cache_frozen(Net(), max_memory="plenty")
