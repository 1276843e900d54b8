"""A kept batch comes back as it went in, whatever training does to its copies."""

import threading
from dataclasses import dataclass
from itertools import count, islice

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

from fmgd_torch import CacheWarning, FixedLoader, cache_info
from tests.same import assert_same


@dataclass(frozen=True, slots=True)
class Pair:
    x: torch.Tensor
    names: list


class Opaque:
    def __init__(self):
        self.parts, self.lock = {"x": torch.ones(2), "y": np.ones(2)}, threading.Lock()


def test_changes_to_a_batch_do_not_reach_the_next_epoch(path):
    def make():
        return [{"x": torch.ones(2), "labels": np.ones(2), "pair": Pair(torch.ones(1), ["a"])}]

    loader = FixedLoader(source := make(), path)
    for _ in range(3):
        (batch,) = loader
        assert_same(batch, make()[0])
        batch["x"].mul_(2)
        batch.pop("labels")[:] = 0
        batch["pair"].x.zero_()
        batch["pair"].names.clear()
    assert_same(source, make())


def test_memory_keeps_any_object_and_a_pack_names_what_it_cannot(tmp_path):
    loader = FixedLoader([Opaque()])
    for _ in range(3):
        (batch,) = loader
        assert [part.sum() for part in batch.parts.values()] == [2, 2]
        for part in batch.parts.values():
            part *= 3
    with pytest.raises(TypeError, match=r"batch\[1\].*Opaque"):
        next(iter(FixedLoader([(1, Opaque())], tmp_path / "p")))


def test_graphs_and_encodings_that_move_themselves(path):
    from torch_geometric.data import Data
    from torch_geometric.loader import DataLoader as GraphLoader
    from transformers import BatchEncoding

    edges = torch.tensor([[0], [1]])
    graphs = [Data(x=torch.full((2 + i, 1), float(i)), edge_index=edges) for i in range(4)]
    graph_loader = FixedLoader(GraphLoader(graphs, 2), path, device="cpu")
    encodings = FixedLoader([BatchEncoding({"ids": torch.ones(2)})], path and path.with_name("e"))
    for _ in range(3):
        for batch, first in zip(graph_loader, (0, 2), strict=True):
            assert torch.equal(batch.to_data_list()[1].x, graphs[first + 1].x)
            batch.x.zero_()
            batch.to("meta")
        (encoding,) = encodings
        assert encoding.ids.tolist() == [1, 1]
        encoding.to("meta")


def test_a_mask_flips_with_its_image(path):
    pixels = torch.arange(4).view(1, 1, 2, 2)
    loader = FixedLoader([(tv_tensors.Image(pixels), tv_tensors.Mask(pixels))], path)
    for _ in range(2):
        for flipped in v2.RandomHorizontalFlip(1)(*loader):
            assert torch.equal(flipped, pixels.flip(-1))


def test_a_refilled_buffer_and_views_of_a_large_tensor(path):
    def batches():
        buffer, large = torch.zeros(2), torch.arange(1e4)
        for i in range(3):
            yield buffer.fill_(i), large[i : i + 2]

    loader = FixedLoader(batches(), path)
    for kept in (list(loader), list(loader)):
        assert_same(kept, [(torch.full((2,), i + 0.0), torch.arange(i, i + 2.0)) for i in range(3)])
        assert all(view.untyped_storage().nbytes() == 8 for _, view in kept)


def test_a_first_pass_in_inference_mode_can_be_trained_on_later():
    loader = FixedLoader([torch.ones(2)])
    with torch.inference_mode():
        list(loader)
    weight = torch.ones((), requires_grad=True)
    (next(iter(loader)) * weight).sum().backward()
    assert weight.grad == 2


def test_a_view_that_will_not_fit_is_refused_at_once():
    class Huge:
        def __len__(self):
            return 10**8

        def __iter__(self):
            return iter(lambda: torch.zeros(250_000), None)

    with pytest.raises(MemoryError, match=r"about 100,0\d\d.00 GB.*train\.pack"):
        next(iter(FixedLoader(Huge(), views=1)))


def test_an_iterator_that_cannot_be_repeated_stops_before_memory_is_full():
    stream = ([bytes(10**6)] for _ in range(100))
    with pytest.raises(MemoryError, match=r"The first 10 batches need about 0\.01 GB"):
        list(FixedLoader(stream, max_memory="10MB"))


class Megabytes:
    """A stream of that many numbered megabytes, or of endless ones."""

    def __init__(self, count=None):
        self.count = count

    def __iter__(self):
        return (torch.full((250_000,), float(n)) for n in islice(count(), self.count))


def numbers(batches):
    return [int(batch[0]) for batch in batches]


@pytest.mark.parametrize("mode", ["fixed", "reordered"])
@pytest.mark.parametrize("size", [5, 6, 12])
@pytest.mark.parametrize("start", [(0, 0), (0, 2), (0, 5), (1, 0), (1, 3)])
def test_a_stream_that_does_not_fit_is_read_as_the_stock_one(mode, size, start):
    loader = FixedLoader(Megabytes(size), mode=mode, max_memory="4.5MB")
    loader.set_epoch(*start)
    with pytest.warns(CacheWarning, match="Nothing is cached. The first 5 batches") as caught:
        epochs = [numbers(loader) for _ in range(3)]
    assert epochs == [list(range(first, size)) for first in (start[1], 0, 0)]
    assert len(caught) == 1
    assert "does not fit" in cache_info(loader)


def test_an_endless_stream_goes_on_for_every_pass_when_memory_is_full():
    loader = FixedLoader(Megabytes(), max_memory="4.5MB")
    behind, ahead = iter(loader), iter(loader)
    assert numbers(islice(behind, 2)) == [0, 1]
    with pytest.warns(CacheWarning, match="If it ends"):
        assert numbers(islice(ahead, 20)) == list(range(20))
    assert numbers(islice(behind, 18)) == list(range(2, 20))


def test_delivery(path, device):
    source = DataLoader(range(8), 4, pin_memory=device == "cuda")
    loader = FixedLoader(source, path, device=device)
    assert {batch.device.type for batch in [*loader, *loader]} == {device}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_the_sources_pinning_is_honoured(path):
    loader = FixedLoader(DataLoader(range(8), 4, pin_memory=True), path)
    assert all(batch.is_pinned() for batch in [*loader, *loader])


class Attributes(dict):
    __getattr__ = dict.__getitem__


class Delegating:
    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return getattr(self.inner, name)


def test_objects_that_deepcopy_cannot_take():
    x = torch.ones(2)
    x.unit = "kg"
    loader = FixedLoader([(Attributes(x=x), Delegating(Pair(x, [])))])
    for _ in range(2):
        for part in next(iter(loader)):
            assert (part.x.tolist(), part.x.unit) == ([1, 1], "kg")
            part.x.zero_()
