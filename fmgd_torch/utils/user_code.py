"""Telling the user's own code from that of installed libraries."""

import sys
from types import FunctionType, ModuleType

from fmgd_torch.installed import is_library_file


def is_users(code: FunctionType | type | ModuleType) -> bool:
    """Whether the code is the user's own, and not an installed library's.

    A library's many globals are registries and caches, which are not worth searching.
    """
    if isinstance(code, FunctionType):
        # The name comes from the globals, since a decorator may have copied another `__module__`.
        name = code.__globals__.get("__name__", "")
    else:
        name = code.__name__ if isinstance(code, ModuleType) else str(code.__module__)
    package = name.partition(".")[0]
    if package in ("__main__", "fmgd_torch", *sys.builtin_module_names):
        return package == "__main__"
    modules = (getattr(sys.modules.get(one), "__dict__", {}) for one in (name, package))
    return not any(is_library_file(str(module.get("__file__"))) for module in modules)
