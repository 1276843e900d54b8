"""Telling users without the `tables` extra what to install."""

from importlib.util import find_spec


def require_tables_extra() -> None:
    if absent := [name for name in ("numba", "pyarrow", "scipy") if find_spec(name) is None]:
        raise ImportError(
            f"Reading tables and fitting need {', '.join(absent)}. "
            'Run pip install ".[tables]" in your clone of fmgd-torch.'
        )
