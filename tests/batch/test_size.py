"""Counting a batch's samples, for the batches that people write."""

from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from PIL import Image
from tensordict import TensorDict
from torch import zeros
from torch.nn.utils.rnn import pack_sequence
from torch.utils.data import default_collate
from torch_geometric.data import Batch, Data

from fmgd_torch.batch.size import count_samples

Pair = namedtuple("Pair", "x y")


@dataclass
class Sequences:
    tokens: torch.Tensor
    lengths: torch.Tensor


def graphs(n):
    return [Data(x=zeros(9, 2), edge_index=zeros(2, 11).long()) for _ in range(n)]


def targets(n, boxes=None):
    counts = [boxes or k for k in range(n)]
    return tuple({"boxes": zeros(k, 4), "labels": zeros(k)} for k in counts)


BATCHES = {
    "tensor": lambda n: zeros(n, 9),
    "arrays": lambda n: (np.zeros((n, 9)), np.zeros(n)),
    "autoencoder": lambda n: [zeros(n, 9, 6), zeros(n, 9, 6)],
    "four token matrices": lambda n: [zeros(n, 9), zeros(n, 9), zeros(n, 6), zeros(n, 6)],
    "class weights last": lambda n: (zeros(n, 9), zeros(n), zeros(6)),
    "a constant": lambda n: {"task": "a", "scale": torch.tensor(2), "x": zeros(n, 9), "y": None},
    "time first": lambda n: (zeros(9, n, 6), zeros(n)),
    "time first, labels first": lambda n: (zeros(n), zeros(9, n)),
    "time first, dict": lambda n: {"x": zeros(9, n, 6), "y": zeros(n)},
    "time first, lengths": lambda n: (zeros(9, n), zeros(n), zeros(9, n)),
    "time first, translation": lambda n: (zeros(9, n), zeros(6, n)),
    "time first, object": lambda n: Sequences(zeros(9, n), zeros(n)),
    "packed": lambda n: (pack_sequence([zeros(9, 6)] * n), zeros(9 * n)),
    "bag of words": lambda n: Pair(zeros(40), zeros(n)),
    "labels": lambda n: {"points": zeros(40, 3), "colours": zeros(40, 3), "labels": zeros(n)},
    "strings": lambda n: ["a"] * n,
    "pairs of strings": lambda n: [("a",) * n, ("b",) * n],
    "dict of lists": lambda n: {"text": ["a"] * n, "label": [1] * n},
    "photos": lambda n: [Image.new("L", (2, 2))] * n,
    "uncollated": lambda n: [(zeros(9, 6), 1)] * n,
    "uncollated dicts": lambda n: [{"x": zeros(9), "id": "a"}] * n,
    "collated lists": lambda n: default_collate([{"ids": [1] * 9}] * n),
    "two views": lambda n: [[zeros(n, 3, 8, 8)] * 2, zeros(n)],
    "two heads": lambda n: ([zeros(n, 9)] * 2, [zeros(n)] * 2),
    "two towers": lambda n: ({"ids": zeros(n, 9)}, {"ids": zeros(n, 6)}),
    "ragged": lambda n: ([zeros(9 + k, 6) for k in range(n)], zeros(n)),
    "detection": lambda n: (tuple(zeros(3, 8, 8 + k) for k in range(n)), targets(n)),
    "detection, three boxes each": lambda n: ((zeros(3, 8, 8),) * n, targets(n, 3)),
    "detection, stacked": lambda n: {"pixel_values": zeros(n, 3, 8, 8), "labels": targets(n)},
    "detection, flat": lambda n: (zeros(n, 3, 8, 8), zeros(40, 4), zeros(40)),
    "graphs": lambda n: Batch.from_data_list(graphs(n)),
    "graphs and targets": lambda n: (Batch.from_data_list(graphs(n)), zeros(9 * n)),
    "list of graphs": graphs,
    "neighbours": lambda n: Data(x=zeros(40, 2), batch_size=n),
    "tensordict": lambda n: TensorDict({"x": zeros(n, 9)}, [n]),
}


@pytest.mark.parametrize("name", BATCHES)
def test_the_samples_are_counted(name):
    sizes = [1, 2, 3, 4, 7]
    assert [count_samples(BATCHES[name](n)) for n in sizes] == sizes


@pytest.mark.parametrize("batch", [None, 3, "text", torch.tensor(1.0), {}, object(), *graphs(1)])
def test_a_batch_without_a_length_is_one_sample(batch):
    assert count_samples(batch) == 1
