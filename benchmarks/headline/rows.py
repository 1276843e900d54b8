"""The five kinds of work. Data, models and training loops are those of the examples."""

import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Subset, TensorDataset
from torch_geometric.data import Batch
from torch_geometric.loader import DataLoader as GraphLoader
from transformers import AutoTokenizer, DataCollatorWithPadding
from transformers.trainer_pt_utils import LengthGroupedSampler

from benchmarks.data import image_folder
from benchmarks.headline.row import Row, permuted_and_sliced, with_workers
from examples import graphs, photos, tables, text
from fmgd_torch.paper.catdog.network import CatDogNet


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
        return list(self.expert(training, workers))  # Quicker than a pass of the DataLoader.

    def quality(self, model: nn.Module, held_out: TensorDataset) -> float:
        return tables.error(model, *held_out.tensors)


class Graphs(Row):
    title = "A 3-layer GIN on NCI1"
    measure = "accuracy"
    epochs = 30
    batch_size = graphs.BATCH_SIZE
    threads = 1
    train = staticmethod(graphs.train)

    def __init__(self, data: Path, scratch: Path) -> None:
        self.dataset = graphs.read(data / "NCI1.zip")  # TUDataset does it once, on download.

    def load(self, samples: int | None) -> tuple[Any, Any]:
        training, held_out = graphs.split(self.dataset.copy())  # A copy caches no graphs yet.
        return training[:samples], held_out

    def model(self) -> nn.Module:
        return graphs.Classifier()

    def stock(self, training: Any, workers: int) -> DataLoader[Any]:
        return GraphLoader(training, self.batch_size, shuffle=True, **with_workers(workers))

    def expert(self, training: Any, workers: int) -> Iterable[Any]:
        return list(self.stock(training, 0))  # One pass does not repay starting a worker.

    def quality(self, model: nn.Module, held_out: Any) -> float:
        return graphs.accuracy(model, Batch.from_data_list(held_out))


class Text(Row):
    """Every variant tokenises once, and pads a batch only to its longest question."""

    title = "Two layers of MiniLM on Banking77"
    measure = "accuracy"
    epochs = 3
    batch_size = text.BATCH_SIZE
    few = 192
    long = True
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
    measure = "accuracy"
    epochs = 10
    batch_size = photos.BATCH_SIZE
    few = 192
    long = True
    train = staticmethod(photos.train)
    TRAINING = 4000

    def __init__(self, data: Path, scratch: Path) -> None:
        with zipfile.ZipFile(data / "PetImages-128.zip") as archive:
            names = [name for name in archive.namelist() if name.endswith(".jpg")]
            wanted = self.TRAINING * 5 // 4
            archive.extractall(scratch, [names[i * len(names) // wanted] for i in range(wanted)])
        self.folder = scratch / "PetImages"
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


class PapersNetwork(Row):
    """Time only: a few hundred photos are too few to learn from."""

    title = "The paper's CNN on full-size JPEGs"
    epochs = 4
    batch_size = 100
    long = True
    train = staticmethod(photos.train)

    def load(self, samples: int | None) -> tuple[Any, Any]:
        dataset = image_folder(self.data / "photos" / "PetImages")
        return Subset(dataset, range(len(dataset))[: samples or 400]), None

    def model(self) -> nn.Module:
        return CatDogNet()


ROWS: dict[str, type[Row]] = {
    "tables": Tables,
    "graphs": Graphs,
    "text": Text,
    "photos": Photos,
    "cnn": PapersNetwork,
}
