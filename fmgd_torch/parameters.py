"""Changing parameters in place, where autocast and FSDP2 keep copies of them."""

import torch
from torch import Tensor


def set_values(params: list[Tensor], values: list[Tensor]) -> None:
    """Overwrite the parameters, and drop the copies that torch would go on computing with."""
    torch.clear_autocast_cache()
    if any(hasattr(p, "to_local") for p in params):
        _reshard()
    for p, value in zip(params, values, strict=True):
        # Through .data, so that a graph built beforehand can still be differentiated.
        p.data.copy_(value)


def _reshard() -> None:
    """Free the whole parameters that FSDP2 keeps after a forward pass with no backward."""
    # A parameter does not know its module, and this is the only list of the sharded ones.
    from torch.distributed._composable_state import _module_state_mapping
    from torch.distributed.fsdp import FSDPModule

    for module in list(_module_state_mapping):
        if isinstance(module, FSDPModule):
            module.reshard()
