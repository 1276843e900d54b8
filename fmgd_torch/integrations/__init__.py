"""The little that the sampler, the optimizer and a pack's loader must know of training frameworks.

No framework is imported here. What `FixedLoader` needs besides is in `fixed_loader/frameworks/`.
"""

from typing import Any

from fmgd_torch.integrations import accelerate, torchdata


def stands_for(value: Any, kind: type) -> bool:
    """Whether it is a framework's own version of this sampler or loader class of torch's."""
    return torchdata.stands_for(value, kind) or accelerate.stands_for(value, kind)
