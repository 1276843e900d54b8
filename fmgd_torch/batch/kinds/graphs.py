"""PyTorch Geometric's graphs, and its batches of them. They have no sample axis."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from fmgd_torch.batch.fields import Node
from fmgd_torch.batch.kinds.classes import find_class, library, remembered_name
from fmgd_torch.batch.kinds.kind import Kind, Parts, keys_as_json, keys_from_json
from fmgd_torch.utils.classes import is_instance

# A PyG store creates these attributes itself, so they are not saved. Its other private attributes
# are saved, because a batch needs them to be split into its graphs again.
_STORE_MACHINERY = ("_mapping", "_parent", "_key", "_cached_attr")


def _take_graph(graph: Any) -> tuple[Node, Parts]:
    cls = type(graph)
    is_batch = is_instance(graph, "torch_geometric.data", "Batch")
    # PyG creates a Batch subclass for each graph class at run time. That subclass cannot be found
    # by name, so the graph class's name is stored instead.
    is_made = is_batch and cls.__module__ == "torch_geometric.data.batch"
    stores = []
    parts: Parts = {}
    for store in graph.stores:
        key = vars(store).get("_key")
        private = {name: item for name, item in vars(store).items() if name not in _STORE_MACHINERY}
        stores.append(
            {
                "key": None if key is None else keys_as_json([key])[0],
                "items": keys_as_json(store.keys()),
                "private": list(private),
            }
        )
        place = "" if key is None else f"[{key!r}]"
        parts |= {f"{place}[{name!r}]": item for name, item in store.items()}
        parts |= {f"{place}.{name}": item for name, item in private.items()}
    name = remembered_name(cls.__bases__[-1] if is_made else cls)
    return {"class": name, "batch": is_made, "stores": stores}, parts


def _build_graph(node: Node, parts: Sequence[Any]) -> Any:
    cls, base = _graph_class(find_class(*node["class"]), node["batch"])
    graph = object.__new__(cls)
    base.__init__(graph)
    remaining = iter(parts)
    for entry in node["stores"]:
        (key,) = keys_from_json([entry["key"]])
        if key is None:
            store = graph.stores[0]
        else:
            store = graph.get_node_store(key) if type(key) is str else graph.get_edge_store(*key)
        for name in entry["items"]:
            store[name] = next(remaining)
        vars(store).update((name, next(remaining)) for name in entry["private"])
    return graph


@cache
def _graph_class(cls: type, batch: bool) -> tuple[Any, Any]:
    """The class to make, and the one of PyG's own whose `__init__` gives it empty stores."""
    data = library("torch_geometric.data")
    for base in (data.Data, data.HeteroData, data.TemporalData):
        if issubclass(cls, base):
            return type(data.Batch(_base_cls=cls)) if batch else cls, base
    raise ValueError(f"{cls.__qualname__} is no graph")


def _take_edge_index(index: Any) -> tuple[Node, Parts]:
    node = {"sort_order": index.sort_order, "is_undirected": index.is_undirected}
    return node, _index_parts(index, tuple(index.sparse_size()))


def _build_edge_index(node: Node, parts: Sequence[Any]) -> Any:
    values, size, private = parts
    index = library("torch_geometric").EdgeIndex(
        values, sparse_size=size, sort_order=node["sort_order"], is_undirected=node["is_undirected"]
    )
    vars(index).update(private)
    return index


def _take_index(index: Any) -> tuple[Node, Parts]:
    return {"is_sorted": index.is_sorted}, _index_parts(index, index.dim_size)


def _build_index(node: Node, parts: Sequence[Any]) -> Any:
    values, size, private = parts
    index = library("torch_geometric").Index(values, dim_size=size, is_sorted=node["is_sorted"])
    vars(index).update(private)
    return index


def _index_parts(index: Any, size: Any) -> Parts:
    # `_cat_metadata` is where a batched index keeps the size and sort order of each graph's index.
    private = {name: item for name, item in vars(index).items() if name == "_cat_metadata"}
    return {"": index.as_tensor(), "'s size": size, ".__dict__": private}


def is_graph(value: Any) -> bool:
    names = ("Data", "HeteroData", "TemporalData")
    return is_instance(value, "torch_geometric.data", *names)


KINDS = (
    Kind("graph", is_graph, _take_graph, _build_graph),
    Kind(
        "edge_index",
        lambda value: is_instance(value, "torch_geometric", "EdgeIndex"),
        _take_edge_index,
        _build_edge_index,
    ),
    Kind(
        "index",
        lambda value: is_instance(value, "torch_geometric", "Index"),
        _take_index,
        _build_index,
    ),
)
