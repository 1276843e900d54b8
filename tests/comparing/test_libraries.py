"""Other libraries' loaders, batches and models, as they are."""

import warnings
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, default_collate

from fmgd_torch import compare
from tests.comparing.problem import without_seconds

run = partial(compare, epochs=2, lr=0.1, device="cpu", progress=False)


def test_transformers(tmp_path):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    config = transformers.BertConfig(vocab_size=9, intermediate_size=8, num_labels=3, **sizes)
    make_model = partial(transformers.BertForSequenceClassification, config)
    tokens = torch.randint(1, 9, (14, 5), generator=torch.Generator().manual_seed(0))
    labels = tokens[:, 0] % 3

    def encoded(rows):
        return transformers.BatchEncoding(default_collate(rows))

    def rows_of(loss_fn, key="labels", **options):
        data = [{"input_ids": x, key: y} for x, y in zip(tokens, labels, strict=True)]
        loader = DataLoader(data, 4, shuffle=True, collate_fn=encoded)
        result = run(make_model, loader, loss_fn, validation=loader, methods=["fmgd"], **options)
        return without_seconds(result.rows)

    rows = rows_of(None, out=tmp_path)
    assert rows == rows_of(None, "label") == rows_of(nn.CrossEntropyLoss())
    assert rows == rows_of(lambda outputs, y: F.cross_entropy(outputs.logits, y))
    assert rows == rows_of(None, forward=lambda model, batch: (model(**batch), batch.pop("labels")))
    model = make_model().eval()
    model.load_state_dict(torch.load(tmp_path / "checkpoints/fmgd-0.pt")["model"])
    outputs = model(input_ids=tokens, labels=labels)
    assert rows[-1]["train_loss"] == pytest.approx(outputs.loss.item())
    assert rows[-1]["val_accuracy"] == (outputs.logits.argmax(1) == labels).sum().item() / 14


def test_pyg(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Importing PyG uses deprecated parts of torch.
        pyg = pytest.importorskip("torch_geometric")
    graphs = [
        pyg.data.Data(x=torch.full((1 + i % 4, 1), i / 7 - 1), y=torch.tensor([i // 7]))
        for i in range(14)
    ]
    loader = pyg.loader.DataLoader(graphs, 4, shuffle=True)

    def forward(model, batch):
        return pyg.nn.global_mean_pool(model(batch.x), batch.batch), batch.y

    result = run(partial(nn.Linear, 1, 2), loader, F.cross_entropy, forward=forward, out=tmp_path)
    assert result.settings["num_samples"] == 14
    for row in result.rows[1::2]:
        model = nn.Linear(1, 2)
        model.load_state_dict(torch.load(tmp_path / f"checkpoints/{row['method']}-0.pt")["model"])
        loss = F.cross_entropy(*forward(model, pyg.data.Batch.from_data_list(graphs)))
        assert row["train_loss"] == pytest.approx(loss.item())
    assert [row["method"] for row in result.rows[1::2]] == ["fmgd", "sfmgd", "smgd"]
