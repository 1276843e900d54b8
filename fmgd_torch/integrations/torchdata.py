"""torchdata, whose loader and samplers iterate as torch's do, but can also be saved."""

from typing import Any

from fmgd_torch.integrations.private_names import warn_if_changed


def stands_for(value: Any, kind: type) -> bool:
    """Whether `value` iterates as torchdata's version of torch's class `kind`.

    torchdata's classes have torch's names, some with the prefix "Stateful".
    """
    method = getattr(type(value), "__iter__", None)
    if not getattr(method, "__module__", "").startswith("torchdata."):
        return False
    warn_if_changed("torchdata")
    name = getattr(method, "__qualname__", "").removeprefix("Stateful")
    return name == f"{kind.__name__}.__iter__"
