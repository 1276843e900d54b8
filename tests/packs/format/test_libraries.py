"""The batches of torchvision, transformers, PyG and tensordict work after a pack."""

import pickle
import random
import subprocess
import sys
import warnings

import pytest
import torch
from tensordict import NonTensorStack, TensorDict, lazy_stack, tensorclass
from torchvision import tv_tensors
from torchvision.transforms import v2
from transformers import BatchEncoding, BatchFeature
from transformers.modeling_outputs import BaseModelOutput

from fmgd_torch import pack
from fmgd_torch.batch.flattener import Flattener
from fmgd_torch.batch.structure import flatten
from fmgd_torch.packs.format.outline import outline
from tests.packs.format.typed import assert_alike, through_a_pack

with warnings.catch_warnings(action="ignore"):  # PyG uses the deprecated torch.jit.script.
    from torch_geometric import EdgeIndex, Index
    from torch_geometric.data import Batch, Data, HeteroData, TemporalData


def shards_in(folder):
    return len(list(folder.glob("*/0*.safetensors")))


def scene(side):
    boxes = {"format": "XYWH" if side % 2 else "XYXY", "canvas_size": (side, side + 1)}
    scene = {
        "image": tv_tensors.Image(torch.rand(3, side, side + 1)),
        "video": tv_tensors.Video(torch.rand(2, 3, side, side + 1)),
        "mask": tv_tensors.Mask(torch.randint(5, (side, side + 1))),
        "boxes": tv_tensors.BoundingBoxes(torch.tensor([[0, 1, 2, 3]] * side), **boxes),
    }
    if hasattr(tv_tensors, "KeyPoints"):
        scene["points"] = tv_tensors.KeyPoints([[1, 2]], canvas_size=(side, side + 1))
    return scene


def test_masks_and_boxes_flip_with_their_image(tmp_path):
    scenes = [scene(side) for side in range(4, 9)]
    flip = v2.RandomHorizontalFlip(p=1)
    found = list(through_a_pack(tmp_path, scenes))
    assert_alike(found, scenes)
    assert_alike([flip(batch) for batch in found], [flip(batch) for batch in scenes])
    assert torch.equal(flip(found[0])["mask"], scenes[0]["mask"].flip(-1))
    assert shards_in(tmp_path) == 1


def test_a_new_process_imports_the_library_only_when_a_batch_needs_it(tmp_path):
    through_a_pack(tmp_path, [scene(4)])
    program = f"""
import sys, fmgd_torch
packed = fmgd_torch.PackedShardDataset({str(tmp_path / "0.pack")!r})
print("torchvision" in sys.modules, packed[0]["boxes"].format, "transformers" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split() == ["False", "BoundingBoxFormat.XYXY", "False"], done.stderr


def test_detection_batches_are_cut_by_sample(tmp_path):
    dataset = [(s.pop("image"), s) for s in map(scene, range(4, 14))]
    packed = pack(
        dataset, tmp_path / "p", 4, collate_fn=lambda rows: tuple(zip(*rows, strict=True))
    )
    assert_alike([packed.samples[i] for i in range(10)], dataset)


def test_transformers(tmp_path):
    ids = torch.arange(6).view(2, 3)
    batches = [
        BatchEncoding({"input_ids": ids, "attention_mask": ids > 0}, n_sequences=2),
        BatchEncoding({"input_ids": [[1, 2], [3]]}),
        BatchFeature({"pixel_values": ids.float()}),
        BaseModelOutput(last_hidden_state=ids),
    ]
    for batch in batches:
        assert_alike(through_a_pack(tmp_path, [batch])[0], batch)
    encoding, _, _, output = through_a_pack(tmp_path, batches)
    assert encoding.to("meta").input_ids.is_meta
    assert output[0] is output.last_hidden_state is output["last_hidden_state"]


def test_batches_that_a_worker_has_pickled(tmp_path):
    ids = torch.arange(6).view(2, 3)
    for batch in (
        BatchEncoding({"input_ids": ids}, n_sequences=1),  # Pickling drops `n_sequences`.
        BatchFeature({"pixel_values": ids.float()}),
        BaseModelOutput(last_hidden_state=ids),
        Batch.from_data_list([Data(x=torch.rand(2, 1))] * 2),
        TensorDict({"ids": ids}, [2]),
        scene(4),
    ):
        found = through_a_pack(tmp_path, [pickle.loads(pickle.dumps(batch))])[0]
        assert type(found) is type(batch)
        assert_alike(dict(found.items()), dict(batch.items()))


def test_encodings_are_cut_by_sample(tmp_path):
    def collate(rows):
        return BatchEncoding({"input_ids": torch.tensor(rows)[:, None]}, n_sequences=1)

    packed = pack(range(8), tmp_path / "p", 4, collate_fn=collate)
    assert [packed.samples[i].input_ids.item() for i in range(8)] == list(range(8))


class Pairs(Data):
    def __init__(self, x=None, other=None):
        super().__init__(x=x, other=other)

    def __inc__(self, key, value, *args, **kwargs):
        return 100 if key == "other" else super().__inc__(key, value, *args, **kwargs)


def plain_graph(n):
    edges = torch.randint(n, (2, 2 * n))
    return Data(torch.rand(n, 2), edges, y=n, smiles="C" * n, tags=[n] * n, num_nodes=n)


def hetero_graph(n):
    graph = HeteroData(name=f"graph {n}")
    graph["user"].x, graph["film"].x = torch.rand(n, 2), torch.rand(n + 1, 1)
    graph["user", "saw", "film"].edge_index = torch.randint(n, (2, n))
    return graph


GRAPHS = {
    "plain": plain_graph,
    "hetero": hetero_graph,
    "subclass": lambda n: Pairs(torch.rand(n, 2), torch.arange(n)),
    "EdgeIndex": lambda n: Data(x=torch.rand(n, 1), edge_index=EdgeIndex([[0], [n - 1]])),
    "temporal": lambda n: TemporalData(*torch.randint(n, (3, n))),
}


def assert_same_graph(actual, expected):
    assert type(actual) is type(expected)
    assert_alike(actual.to_dict(), expected.to_dict())


@pytest.mark.parametrize("name", GRAPHS)
def test_graph_batches_come_apart_again(tmp_path, name):
    rng = random.Random(0)
    lists = [[GRAPHS[name](rng.randint(1, 6)) for _ in range(size)] for size in (3, 5, 2, 4, 1)]
    batches = [Batch.from_data_list(graphs, follow_batch=["x"]) for graphs in lists]
    for found, batch in zip(through_a_pack(tmp_path, batches), batches, strict=True):
        assert_same_graph(found, batch)
        if name != "temporal":  # PyG itself cannot pickle batches of temporal graphs.
            assert_same_graph(pickle.loads(pickle.dumps(found)), batch)
        assert found.num_graphs == batch.num_graphs
        for pair in zip(found.to_data_list(), batch.to_data_list(), strict=True):
            assert_same_graph(*pair)
    assert shards_in(tmp_path) <= 2
    assert_same_graph(through_a_pack(tmp_path, lists)[0][1], lists[0][1])


def test_edge_indices_keep_their_order_and_size(tmp_path):
    edges = EdgeIndex([[0, 1], [2, 0]], sparse_size=(3, None), sort_order="row")
    batch = edges, Index([0, 2], dim_size=5, is_sorted=True)
    assert repr(through_a_pack(tmp_path, [batch])[0]) == repr(batch)


@tensorclass
class Step:
    state: torch.Tensor
    reward: torch.Tensor


def transitions(rows):
    x = torch.tensor(rows, dtype=torch.float32)[:, None].expand(-1, 3)
    return TensorDict({"x": x, "next": TensorDict({"x": x + 1}, x.shape)}, [len(rows)])


def assert_same_tensordict(actual, expected):
    # The repr covers the types, batch sizes, devices and dtypes.
    assert repr(actual) == repr(expected)
    assert_alike(actual.to_dict(), expected.to_dict())


def test_tensordicts(tmp_path):
    named, with_text = transitions([1, 2]).to("cpu"), transitions([3, 4])
    named.names = ["sample"]
    with_text["task"], with_text["ids"] = "walk", NonTensorStack("a", "b")
    step = Step(torch.rand(2, 3), torch.rand(2), batch_size=[2])
    for batch in (named, with_text, step, TensorDict({"x": torch.rand(2)})):
        assert_same_tensordict(through_a_pack(tmp_path, [batch])[0], batch)
    assert through_a_pack(tmp_path, [named])[0].names == ["sample"]
    with pytest.warns(UserWarning, match=r"plain dict.*to_tensordict\(\)"):
        flatten(lazy_stack([TensorDict(x=torch.ones(1))] * 2))


def test_a_cut_tensordict_has_the_right_batch_size(tmp_path):
    packed = pack(range(10), tmp_path / "p", 4, collate_fn=transitions)
    assert_same_tensordict(packed.samples[7], transitions([7])[0])
    for half, whole in zip(packed.loader(rank=0, world_size=2), packed, strict=True):
        assert_same_tensordict(half, transitions(half["x"][:, 0].tolist()))
        assert 2 * len(half) == len(whole)


@pytest.mark.parametrize(
    "collate",
    [
        lambda n: tv_tensors.BoundingBoxes(torch.ones(n, 4), format="XYXY", canvas_size=(n, n)),
        lambda n: Batch.from_data_list([Data(x=torch.ones(1, 2))] * n),
        lambda n: Data(x=torch.ones(n, 2)),
        lambda n: TensorDict(x=torch.ones(n)),
        lambda n: TensorDict({"x": torch.ones(n)}, [n], names=["sample"]),
    ],
)
def test_what_only_looks_like_rows_has_no_axis(collate):
    flattener = Flattener()
    for count in (2, 4):
        flattener.flatten(collate(count), count)
    assert flattener.axis is None


def test_outlines():
    def outlined(batch):
        structure, fields = flatten(batch)
        return outline(structure, [values.shape for values in fields])

    graphs = Batch.from_data_list([Data(x=torch.ones(2, 1))] * 3)
    assert outlined(graphs) == "DataBatch(x=float32[6, 1], batch=int64[6], ptr=int64[4])"
    assert outlined(TensorDict(x=torch.ones(2))) == "Tensordict(x=float32[2])"
    assert outlined(BatchEncoding({"ids": [1]})) == "BatchEncoding({'ids': int64[1]})"
