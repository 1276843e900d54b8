"""Changing parameters in place, where autocast and FSDP2 keep copies of them."""

import torch
from torch import Tensor


def set_values(params: list[Tensor], values: list[Tensor]) -> None:
    """Overwrite the parameters, and drop the copies that torch would go on computing with."""
    torch.clear_autocast_cache()
    if any(hasattr(p, "to_local") for p in params):
        _reshard()
    for p, value in zip(params, values, strict=True):
        # Writing to `.data` hides the change from autograd, so that a graph built earlier can still
        # be differentiated.
        p.data.copy_(value)


def _reshard() -> None:
    """Free the unsharded parameters that FSDP2 keeps after a forward pass with no backward."""
    # A parameter does not know its module, and this private mapping is torch's only list of the
    # sharded modules.
    from torch.distributed._composable_state import _module_state_mapping
    from torch.distributed.fsdp import FSDPModule

    for module in list(_module_state_mapping):
        if isinstance(module, FSDPModule):
            module.reshard()
