"""TensorDict, its tensorclasses, and the values in it that are no tensors."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from fmgd_torch.batch.fields import Node
from fmgd_torch.batch.kinds.classes import class_name, find_class, library, remembered_name
from fmgd_torch.batch.kinds.kind import Kind, Parts, always, items_as_parts
from fmgd_torch.errors import Unstorable
from fmgd_torch.utils.classes import is_instance


def _batch_size(value: Any) -> Parts:
    """Store the batch size as an empty array's shape, so it is cut by sample like any field."""
    return {".batch_size": np.empty((*value.batch_size, 0), np.uint8)}


def _take_tensordict(value: Any) -> tuple[Node, Parts]:
    if class_name(type(value)) != class_name(library("tensordict").TensorDict):
        raise Unstorable(f"is a {type(value).__name__}", "Convert it with to_tensordict().")
    node = {
        "keys": list(value.keys()),
        "names": list(value.names) if any(value.names) else None,
        "has_device": value.device is not None,
    }
    return node, items_as_parts(value.items()) | _batch_size(value)


def _build_tensordict(node: Node, parts: Sequence[Any]) -> Any:
    *values, batch_size = parts
    return library("tensordict").TensorDict(
        dict(zip(node["keys"], values, strict=True)),
        batch_size=batch_size.shape[:-1],
        device="cpu" if node["has_device"] else None,
        names=node["names"],
    )


def _is_tensorclass(value: Any) -> bool:
    return "tensordict" in sys.modules and sys.modules["tensordict"].is_tensorclass(type(value))


def _take_tensorclass(value: Any) -> tuple[Node, Parts]:
    return {"class": remembered_name(type(value))}, {"": value.to_tensordict(retain_none=False)}


def _build_tensorclass(node: Node, parts: Sequence[Any]) -> Any:
    cls: Any = find_class(*node["class"])
    if not library("tensordict").is_tensorclass(cls):
        raise ValueError(f"{cls.__qualname__} is no tensorclass")
    return cls.from_tensordict(*parts)


def _build_non_tensor(node: Node, parts: Sequence[Any]) -> Any:
    data, batch_size = parts
    return library("tensordict").NonTensorData(data=data, batch_size=batch_size.shape[:-1])


KINDS = (
    Kind(
        "non_tensor_stack",
        lambda value: is_instance(value, "tensordict", "NonTensorStack"),
        lambda value: ({}, items_as_parts(enumerate(value.unbind(0)))),
        lambda node, parts: library("tensordict").NonTensorStack(*parts, stack_dim=0),
    ),
    Kind(
        "non_tensor",
        lambda value: is_instance(value, "tensordict", "NonTensorData"),
        lambda value: ({}, {".data": value.data} | _batch_size(value)),
        _build_non_tensor,
    ),
    Kind("tensorclass", _is_tensorclass, _take_tensorclass, _build_tensorclass, always),
    Kind(
        "tensordict",
        lambda value: is_instance(value, "tensordict", "TensorDictBase"),
        _take_tensordict,
        _build_tensordict,
        # A TensorDict with named dimensions cannot be split into samples. A sample lacks the batch
        # dimension, but would be rebuilt with the batch's list of names, which is one too long.
        lambda node: node["names"] is None,
    ),
)
