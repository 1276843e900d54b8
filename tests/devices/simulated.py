"""A second device, "sim", that computes on the CPU but refuses to mix devices, as CUDA does.

Importing this registers a backend for the rest of the process, through private parts of torch.
"""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only


class Backend(backend_registration._DummyBackendModule):
    def synchronize(self, device=None):
        pass

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    # The device uses the CPU's generator, so that random runs on the two can be compared.
    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)


backend_registration._setup_privateuseone_for_python_backend("sim", Backend())
SIM, aten = torch.device("sim", 0), torch.ops.aten
COPYING = {aten.copy_, aten._foreach_copy_}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# These operations take a PackedSequence's lengths, which stay on the CPU.
PACKING = {aten._pack_padded_sequence}


class SimTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        self = cls._make_wrapper_subclass(
            cls, inner.shape, inner.stride(), inner.storage_offset(), dtype=inner.dtype, device=SIM
        )
        self.inner = inner
        return self

    def __repr__(self):
        return f"SimTensor({self.inner})"

    def tolist(self):
        return self.inner.tolist()

    def __deepcopy__(self, memo):
        twin = SimTensor(self.inner.clone()).requires_grad_(self.requires_grad)
        twin.__dict__.update({**self.__dict__, "inner": twin.inner})
        return twin

    def __reduce_ex__(self, protocol):
        return self.inner.__reduce_ex__(protocol)

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return dispatch(op, args, kwargs or {})


def dispatch(op, args, kwargs):
    """Check the devices, compute on the CPU, and put the results where they would be."""
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    on_sim = any(isinstance(tensor, SimTensor) for tensor in tensors)
    if on_sim and op.overloadpacket not in COPYING | PACKING:
        # Like CUDA, the simulated device accepts indices and 0-dimensional tensors from the CPU. So
        # an indexing operation is checked only for the indexed tensor and the values written.
        indexed = op.overloadpacket in INDEXING and isinstance(args[0], SimTensor)
        checked = [args[0], *args[2:3]] if indexed else tensors
        if any(tensor.ndim and not isinstance(tensor, SimTensor) for tensor in checked):
            raise RuntimeError(f"Expected all tensors on the same device, but {op} got sim and cpu")
    if kwargs.get("device") is not None and kwargs["device"].type != "meta":
        on_sim, kwargs = kwargs["device"].type == "sim", {**kwargs, "device": torch.device("cpu")}

    inner_args, inner_kwargs = tree_map_only(SimTensor, lambda t: t.inner, (args, kwargs))
    given = {id(getattr(tensor, "inner", tensor)): tensor for tensor in tensors}

    def placed(tensor):
        if id(tensor) in given:
            return given[id(tensor)]
        return SimTensor(tensor) if on_sim else tensor

    result = tree_map_only(torch.Tensor, placed, op(*inner_args, **inner_kwargs))
    if on_sim and op.overloadpacket in PACKING:
        return result[0], result[1].inner
    if on_sim and torch.Tag.inplace_view in op.tags:
        return return_and_correct_aliasing(op, args, kwargs, result)
    return result


class Factories(TorchDispatchMode):
    """Catches the operations that have no tensor of ours among their arguments."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return dispatch(op, args, kwargs or {})


class Constructors(TorchFunctionMode):
    """Catches the functions that build a tensor from Python values, below the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and "sim" in str(kwargs.get("device")):
            return function(*args, **{**kwargs, "device": "cpu"}).to(SIM)
        if args and isinstance(args[0], SimTensor):
            if function is torch.Tensor.new_tensor:
                return args[0].inner.new_tensor(*args[1:], **kwargs).to(SIM)
            if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
                tensor, index, *value = args
                value = [torch.as_tensor(part, dtype=tensor.dtype) for part in value]
                args = (tensor, lists_as_tensors(index), *value)
        return function(*args, **kwargs)


def lists_as_tensors(index):
    if isinstance(index, tuple):
        return tuple(map(lists_as_tensors, index))
    return torch.tensor(index) if isinstance(index, list) else index


class CpuGenerator(type):
    """Stands in for the class `torch.Generator`, whatever device it is asked for."""

    real = torch.Generator

    def __call__(cls, device="cpu"):
        return cls.real()

    def __instancecheck__(cls, instance):
        return isinstance(instance, cls.real)


@contextmanager
def simulated():
    with (
        Constructors(),
        Factories(),
        mock.patch("torch.Generator", CpuGenerator("Generator", (), {})),
        # `Constructors` and `Factories` are active only in the thread that enters them, so autograd
        # must run the backward pass in this thread too.
        torch.autograd.set_multithreading_enabled(False),
    ):
        yield SIM
