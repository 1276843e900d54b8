"""The private names of torch that `cache_frozen` rests on. Without one, the model stays plain.

Those that only a capture uses, such as an operator's `_schema`, are not here, because a capture
that raises already falls back. `tests/test_private_names.py` pins both kinds.
"""

from functools import cache

from fmgd_torch.integrations.private_names import missing

_PATHS = (
    "torch:Tensor._version",
    "torch:nn.Module._call_impl",
    "torch:nn.Module._compiled_call_impl",
    "torch._C:DisableTorchFunctionSubclass",
    "torch._C:_are_functorch_transforms_active",
    "torch._C:_dynamo.eval_frame.get_eval_frame_callback",
    "torch._C:_is_tracing",
    "torch._C:_len_torch_dispatch_stack",
    "torch._dynamo:OptimizedModule",
    "torch._dynamo:maybe_mark_dynamic",
    "torch._dynamo:run",
    # `capture.py` changes these two Dynamo settings only if they exist, so their absence would
    # raise no error. But the captured graph would then ignore a hook that is added later, or
    # replace NumPy's random numbers with torch's.
    "torch._dynamo:config.skip_nnmodule_hook_guards",
    "torch._dynamo:config.trace_numpy",
    "torch._subclasses:FakeTensorMode",
    "torch.autograd.forward_ad:_current_level",
    "torch.fx.experimental._config:use_duck_shape",
    "torch.fx.experimental.symbolic_shapes:ShapeEnv",
    "torch.multiprocessing.reductions:StorageWeakRef",
    "torch.nn.modules.module:_global_forward_hooks",
    "torch.nn.modules.module:_global_forward_pre_hooks",
    "torch.utils._python_dispatch:TorchDispatchMode",
    "torch.utils._pytree:tree_leaves",
    "torch.utils._pytree:tree_map_only",
)
NAMES = dict.fromkeys(_PATHS, "") | {
    "torch:nn.Module._replicate_for_data_parallel": "_is_replica",
    "torch:nn.Module._wrapped_call_impl": "",
}


@cache
def why_unsupported() -> str | None:
    """Why nothing can be cached with the installed torch, if that is so."""
    if not (gone := missing(NAMES)):
        return None
    return f"this torch lacks {', '.join(gone)}. Upgrade fmgd_torch, or install an earlier torch"
