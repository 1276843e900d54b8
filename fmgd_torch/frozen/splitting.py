"""Splitting a captured forward pass into the frozen part and the rest.

The frozen part runs first, or not at all. So a node belongs to it only if moving it ahead of the
rest changes nothing, which is decided by the memory that nodes share and change in place.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx, nn

from fmgd_torch.frozen.effects import Effects, find_effects, switches_mode
from fmgd_torch.frozen.rewriting import rewrite, update_statistics

# Dynamo names a placeholder after the source of its value, so these prefixes mark the call's
# arguments.
_ARGUMENTS = ("l_args_", "l_kwargs_")


@dataclass(frozen=True)
class Split:
    """For the graph's arguments `args`, its result is `rest(*frozen(*args), *args)`.

    Attributes:
        inputs: The places in `args` of the model's inputs that `frozen` reads.
        weights: Those of the parameters and buffers that it reads.
        cut: The last layer of the frozen part. None if there is nothing to cache.
        reason: What ends the frozen part.
    """

    frozen: Callable[..., tuple[Any, ...]]
    rest: Callable[..., Any]
    inputs: list[int]
    weights: list[int]
    cut: str | None
    reason: str


def split_graph(
    module: fx.GraphModule, examples: Sequence[Any], names: Mapping[int, str], prefix: str = ""
) -> Split:
    """
    Args:
        examples: A value for each of the graph's arguments.
        names: The parameters' names by their `id`, for the reason.
        prefix: The module's name in the model.
    """
    rewrite(module)
    effects = find_effects(module, examples)
    nodes = list(module.graph.nodes)
    values = dict(zip((n for n in nodes if n.op == "placeholder"), examples, strict=True))
    parameters = {node for node, value in values.items() if isinstance(value, nn.Parameter)}
    tensors = {node for node, value in values.items() if isinstance(value, Tensor)}
    batch = {
        node for node in tensors - parameters if str(node.target).lower().startswith(_ARGUMENTS)
    }

    written = _union(effect.writes for effect in effects.values())
    causes = {
        node: f"{names.get(id(value), 'an input')} {fault}"
        for node, value in values.items()
        if (fault := _fault(value, is_written=bool(effects[node].storages & written)))
    }
    while True:
        varying = _varying_nodes(effects, causes, prefix)
        cached = _cached_nodes(effects, varying, batch, parameters)
        if not (aliases := _written_aliases(effects, varying, cached, prefix)):
            break
        causes |= aliases

    checks = {node for node in nodes if effects[node].is_check}
    in_rest = _needed(effects, {*varying, *checks} - cached, without=cached)
    results = [node for node in nodes if node in cached and not in_rest.isdisjoint(node.users)]
    in_frozen = _needed(effects, cached, without=set(varying))
    read = {place: node for place, node in enumerate(values) if node in in_frozen}
    weights = [place for place, node in read.items() if node in tensors - batch]

    seen = cached or _downstream(nodes, batch)
    stops = [node for node in varying if not seen.isdisjoint(node.all_input_nodes)]
    stops = [node for node in stops if node.op != "output" and node.target is not update_statistics]
    layers = [node for node in nodes if node in cached and node.meta.get("nn_module_stack")]
    whole = "nothing: the output is cached" if results else "it uses no frozen parameter"
    return Split(
        frozen=_extract(module, [*values], in_frozen, results),
        rest=_extract(module, [*results, *values], in_rest, nodes[-1].args[0]),
        inputs=[place for place in read if place not in weights],
        weights=weights,
        cut=_layer((layers or results)[-1], prefix) if results else None,
        reason=varying[stops[0]] if stops else whole,
    )


def _fault(value: Any, is_written: bool) -> str | None:
    """Why nothing that is computed from this argument may be cached."""
    if not isinstance(value, Tensor):
        return None if isinstance(value, int | torch.SymInt) else "is no tensor"
    if value.requires_grad:
        return "is trainable" if isinstance(value, nn.Parameter) else "requires a gradient"
    if value.is_meta or type(value).__torch_dispatch__ is not Tensor.__torch_dispatch__:
        return "cannot be hashed"
    return "is changed in place" if is_written else None


def _varying_nodes(
    effects: Mapping[fx.Node, Effects], causes: Mapping[fx.Node, str], prefix: str
) -> dict[fx.Node, str]:
    """The nodes that must run in every call, in order, each with its first cause."""
    varying: dict[fx.Node, str] = {}
    # A node must also run in every call if it reads memory that an earlier varying node has
    # written, or writes memory that such a node has read. To detect that, `read` and `changed` hold
    # the storages that the varying nodes so far have read and written. Each storage maps to the
    # reason why its node varies.
    read: dict[Any, str] = {}
    changed: dict[Any, str] = {}
    barrier = None
    for node, effect in effects.items():
        arguments = node.all_input_nodes
        reads = _union(effects[argument].storages for argument in arguments)
        found = [
            causes.get(node),
            effect.obstacle and f"{_layer(node, prefix)} {effect.obstacle}",
            # The first cause in `found` is the one reported to the user, so among the causes that
            # come from the node's arguments, those about in-place changes are sorted last. For a
            # BatchNorm, "its weight is trainable" tells the user more than "its running mean is
            # changed in place".
            *sorted(filter(None, map(varying.get, arguments)), key=lambda c: "in place" in c),
            *map(changed.get, reads),
            *map(read.get, effect.writes),
            barrier,
            "it is the output" if node.op == "output" else None,
        ]
        if cause := next(filter(None, found), None):
            varying[node] = cause
            read |= dict.fromkeys(reads, cause)
            changed |= dict.fromkeys(effect.writes, cause)
            barrier = cause if effect.is_barrier else barrier
    return varying


def _cached_nodes(
    effects: Mapping[fx.Node, Effects],
    varying: Mapping[fx.Node, str],
    batch: set[fx.Node],
    parameters: set[fx.Node],
) -> set[fx.Node]:
    """The repeating nodes that come from both the batch and a parameter.

    The others, such as a mask or a transposed weight, are not worth their memory. Each half of the
    graph computes those that it needs.
    """
    nodes = [node for node in effects if node not in varying]
    cached = _downstream(nodes, batch) & _downstream(nodes, parameters)
    while True:
        written = _union(effects[node].writes for node in cached)
        holders = {node for node in nodes if effects[node].storages & written}
        if (grown := _downstream(nodes, cached | holders)) == cached:
            return cached
        cached = grown


def _written_aliases(
    effects: Mapping[fx.Node, Effects],
    varying: Mapping[fx.Node, str],
    cached: set[fx.Node],
    prefix: str,
) -> dict[fx.Node, str]:
    """Results that share memory which the rest changes. Their copies would not change together."""
    handed = {node for user in varying for node in user.all_input_nodes if node not in varying}
    holders = Counter(storage for node in handed for storage in effects[node].storages)
    return {
        node: f"{_layer(writer, prefix)} changes a view in place"
        for writer in varying
        for storage in effects[writer].writes
        if holders[storage] > 1
        for node in handed & cached
        if storage in effects[node].storages
    }


def _downstream(nodes: Iterable[fx.Node], sources: set[fx.Node]) -> set[fx.Node]:
    found: set[fx.Node] = set()
    for node in nodes:
        if node in sources or not found.isdisjoint(node.all_input_nodes):
            found.add(node)
    return found


def _needed(
    effects: Mapping[fx.Node, Effects], wanted: set[fx.Node], without: set[fx.Node]
) -> set[fx.Node]:
    """Those nodes, and all that they depend on: by argument, by a change in place or by mode."""
    needed, storages = set(wanted), set[Any]()
    for node in reversed(list(effects)):
        is_needed = node in needed or effects[node].writes & storages or switches_mode(node)
        # The nodes that enter and leave a mode, such as no_grad or autocast, are kept even if they
        # are in `without`, so both `Split.frozen` and `Split.rest` get all of them. Otherwise, if
        # the graph is split inside the `with` block, `frozen` could get the node that enters the
        # mode but not the one that leaves it.
        if is_needed and (node not in without or switches_mode(node)):
            needed |= {node, *node.all_input_nodes}
            storages |= _union(effects[argument].storages for argument in node.all_input_nodes)
    return {node for node in needed if node not in without or switches_mode(node)}


def _extract(
    module: fx.GraphModule, arguments: list[fx.Node], body: set[fx.Node], results: Any
) -> Callable[..., Any]:
    graph = fx.Graph()
    copies = {node: graph.placeholder(f"arg{place}") for place, node in enumerate(arguments)}
    for node in module.graph.nodes:
        if node in body and node not in copies and node.op != "output":
            copies[node] = graph.node_copy(node, copies.__getitem__)
            copies[node].meta = {}  # A node's metadata would keep the model alive.
    graph.output(fx.map_arg(tuple(results), copies.__getitem__))
    return fx.GraphModule(module, graph).forward


def _layer(node: fx.Node, prefix: str) -> str:
    """The name and class of the innermost module that the node ran in."""
    path, kind = [("", None), *node.meta.get("nn_module_stack", {}).values()][-1]
    steps = [step for step in re.findall(r"\w+", path)[2:] if step not in ("_modules", "__dict__")]
    name = ".".join(filter(None, [prefix, *steps])) or "forward"
    return f"{name} ({kind.__name__})" if kind else name


def _union(sets: Iterable[set[Any]]) -> set[Any]:
    return set().union(*sets)
