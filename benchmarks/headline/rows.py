"""The kinds of work. Data, models and training loops are those of the examples."""

import zipfile
from collections.abc import Iterable
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torch_geometric.data import Batch
from torch_geometric.loader import DataLoader as GraphLoader
from torchvision import transforms
from transformers import AutoTokenizer, DataCollatorWithPadding
from transformers.trainer_pt_utils import LengthGroupedSampler

from benchmarks.headline.row import EachEpoch, Row, Variant, permuted_and_sliced, with_workers
from examples import augmented, graphs, photos, tables, text, transfer
from fmgd_torch import cache_frozen


class Tables(Row):
    title = "A small MLP on diamonds"
    measure = "RMSE"
    epochs = 20
    batch_size = tables.BATCH_SIZE
    threads = 1
    train = staticmethod(tables.train)

    def load(self, samples: int | None) -> tuple[TensorDataset, TensorDataset]:
        training, held_out = tables.load(self.data / "tables" / "diamonds.csv")
        return TensorDataset(*training[:samples]), held_out

    def model(self) -> nn.Module:
        return tables.make_model()

    def expert(self, training: TensorDataset, workers: int) -> Iterable[Any]:
        x, y = training.tensors
        return permuted_and_sliced(x, y, self.batch_size)

    def ready_batches(self, training: TensorDataset, workers: int, seed: int) -> list[Any]:
        # For a table, the quickest way to make every batch once is to slice the tensors, as
        # `expert` does. The base class would take longer, since it iterates over a DataLoader.
        return list(self.expert(training, workers))

    def quality(self, model: nn.Module, held_out: TensorDataset) -> float:
        return tables.error(model, *held_out.tensors)


class Graphs(Row):
    title = "A 3-layer GIN on NCI1"
    epochs = 30
    batch_size = graphs.BATCH_SIZE
    threads = 1
    train = staticmethod(graphs.train)

    def __init__(self, data: Path, scratch: Path) -> None:
        # Reading the files is not timed, because TUDataset does that once, when it downloads them.
        self.dataset = graphs.read(data / "NCI1.zip")

    def load(self, samples: int | None) -> tuple[Any, Any]:
        # A fresh copy has no graphs cached, so no variant gains from an earlier one's work.
        training, held_out = graphs.split(self.dataset.copy())
        return training[:samples], held_out

    def model(self) -> nn.Module:
        return graphs.Classifier()

    def stock(self, training: Any, workers: int) -> DataLoader[Any]:
        return GraphLoader(training, self.batch_size, shuffle=True, **with_workers(workers))

    def expert(self, training: Any, workers: int) -> Iterable[Any]:
        # The hand-written version iterates over the DataLoader only once, and keeps the batches in
        # a list. It uses no workers, because starting them takes longer than they would save in
        # that single epoch.
        return list(self.stock(training, 0))

    def quality(self, model: nn.Module, held_out: Any) -> float:
        return graphs.accuracy(model, Batch.from_data_list(held_out))


class Text(Row):
    """Every variant tokenises once, and pads a batch only to its longest question."""

    title = "Two layers of MiniLM on Banking77"
    epochs = 3
    batch_size = text.BATCH_SIZE
    few = 192
    variants = ("stock", "expert", "alone", "fixed", "limit")
    seeds = 2
    train = staticmethod(text.train)

    def __init__(self, data: Path, scratch: Path) -> None:
        self.data = data
        self.tokenizer = AutoTokenizer.from_pretrained(text.MODEL)

    def load(self, samples: int | None) -> tuple[Any, Any]:
        return text.load(self.data / "banking77", self.tokenizer, samples)

    def model(self) -> nn.Module:
        return text.Classifier(layers=2)

    def stock(self, training: Any, workers: int) -> DataLoader[Any]:
        return self._padded(training, workers, shuffle=True)

    def source(self, training: Any, workers: int, seed: int) -> DataLoader[Any]:
        return text.by_length(training, self.tokenizer, seed, **with_workers(workers))

    def expert(self, training: Any, workers: int) -> Iterable[Any]:
        sampler = LengthGroupedSampler(self.batch_size, training)
        return self._padded(training, workers, sampler=sampler)

    def quality(self, model: nn.Module, held_out: Any) -> float:
        return text.accuracy(model, text.by_length(held_out, self.tokenizer))

    def _padded(self, training: Any, workers: int, **order: Any) -> DataLoader[Any]:
        pad = DataCollatorWithPadding(self.tokenizer)
        return DataLoader(
            training, self.batch_size, collate_fn=pad, **order, **with_workers(workers)
        )


class Photos(Row):
    title = "A head on a frozen ResNet-18"
    epochs = 10
    batch_size = photos.BATCH_SIZE
    few = 192
    variants = ("stock", "expert", "fixed", "reused", "limit")
    seeds = 2
    train = staticmethod(photos.train)
    TRAINING = 4000

    def __init__(self, data: Path, scratch: Path) -> None:
        self.folder = _some_photos(data, scratch, self.TRAINING * 5 // 4)
        self.prepare = photos.Embed("cpu")
        self.held_out_features: list[tuple[Tensor, Tensor]] = []

    def load(self, samples: int | None) -> tuple[Any, Any]:
        return photos.load(self.folder, (samples or self.TRAINING) * 5 // 4)

    def model(self) -> nn.Module:
        return nn.Linear(photos.FEATURES, 2)

    def expert(self, training: Any, workers: int) -> Iterable[Any]:
        features, labels = zip(*self.prepared(self.stock(training, workers)), strict=True)
        return permuted_and_sliced(torch.cat(features), torch.cat(labels), self.batch_size)

    def quality(self, model: nn.Module, held_out: Any) -> float:
        if not self.held_out_features:
            self.held_out_features += self.prepared(DataLoader(held_out, self.batch_size))
        return photos.accuracy(model, self.held_out_features)


class Augmented(Row):
    """The limit repeats one augmented epoch, so its accuracy is that of `views=1`."""

    title = "A small CNN on augmented photos"
    epochs = 15
    batch_size = augmented.BATCH_SIZE
    few = 1000
    variants = ("stock", "expert", "fixed", "reordered", "views", "limit")
    train = staticmethod(augmented.train)
    TRAINING, HELD_OUT = 4000, 2000

    def __init__(self, data: Path, scratch: Path) -> None:
        self.folder = _some_photos(data, scratch, self.TRAINING + self.HELD_OUT)

    def load(self, samples: int | None) -> tuple[Any, Any]:
        return augmented.load(self.folder, samples or self.TRAINING, samples or self.HELD_OUT)

    def model(self) -> nn.Module:
        return augmented.make_model()

    def expert(self, training: Any, workers: int) -> Iterable[Any]:
        """All photos in one tensor of bytes, which is cropped and flipped by slicing."""
        side, room = augmented.SIDE, augmented.RESIZED - augmented.SIDE + 1
        resize, *_ = training.dataset.transform.transforms
        training.dataset.transform = transforms.Compose([resize, transforms.PILToTensor()])
        pixels, labels = map(torch.cat, zip(*self.stock(training, workers), strict=True))

        def batch(chosen: Tensor) -> tuple[Tensor, Tensor]:
            corners = zip(
                chosen.tolist(), torch.randint(room, (len(chosen), 2)).tolist(), strict=True
            )
            x = torch.stack([pixels[i, :, y : y + side, x : x + side] for i, (y, x) in corners])
            flipped = torch.rand(len(x)) < 0.5
            x[flipped] = x[flipped].flip(-1)
            return x.float().mul_(4 / 255).sub_(2), labels[chosen]

        return EachEpoch(lambda: map(batch, torch.randperm(len(pixels)).split(self.batch_size)))

    def quality(self, model: nn.Module, held_out: Any) -> float:
        return augmented.accuracy(model, DataLoader(held_out, self.batch_size))


class Transfer(Row):
    """The expert cuts the model in two, and trains the head on four views' features.

    No loop can do less, so that is also the limit.
    """

    title = "Transfer learning with ResNet-18, augmented"
    epochs = 24
    batch_size = transfer.BATCH_SIZE
    few = 192
    variants = ("stock", "expert", "fixed")
    views = 4
    TRAINING, HELD_OUT = 1000, 1000

    def __init__(self, data: Path, scratch: Path) -> None:
        self.folder = _some_photos(data, scratch, self.TRAINING + self.HELD_OUT)

    def load(self, samples: int | None) -> tuple[Any, Any]:
        return transfer.load(self.folder, samples or self.TRAINING, samples or self.HELD_OUT)

    def model(self) -> nn.Module:
        return transfer.make_model(2)

    def model_for(self, variant: Variant) -> nn.Module:
        model = self.model()
        if variant == "expert":
            self._experts = model.train()
            return _HeadOfFeatures(model)
        return cache_frozen(model) if variant == "fixed" else model

    def train(self, model: nn.Module, loader: Any, epochs: int) -> None:
        transfer.train(model, loader, epochs, "cpu")

    def expert(self, training: Any, workers: int) -> Iterable[Any]:
        model, loader = self._experts, self.stock(training, workers)

        def features() -> Iterable[Any]:
            with torch.no_grad():
                return [(model.global_pool(model.forward_features(x)), y) for x, y in loader]

        return EachEpoch(partial(next, cycle(features() for _ in range(self.views))))

    def quality(self, model: nn.Module, held_out: Any) -> float:
        whole = getattr(model, "whole", model)
        return transfer.accuracy(whole, DataLoader(held_out, self.batch_size), "cpu")


class _HeadOfFeatures(nn.Module):
    def __init__(self, whole: Any) -> None:
        super().__init__()
        self.whole, self.fc = whole, whole.fc

    def forward(self, features: Tensor) -> Tensor:
        return self.fc(features)


def _some_photos(data: Path, scratch: Path, count: int) -> Path:
    with zipfile.ZipFile(data / "PetImages-128.zip") as archive:
        names = [name for name in archive.namelist() if name.endswith(".jpg")]
        archive.extractall(
            scratch / str(count), [names[i * len(names) // count] for i in range(count)]
        )
    return scratch / str(count) / "PetImages"


ROWS: dict[str, type[Row]] = {
    "tables": Tables,
    "graphs": Graphs,
    "augmented": Augmented,
    "transfer": Transfer,
    "photos": Photos,
    "text": Text,
}
