"""A pytest plugin that keeps only the tests that need a GPU."""

import re


def needs_gpu(item):
    """By a parameter that is "cuda", or by the reason for which it may be skipped."""
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    reasons = (mark.kwargs.get("reason", "") for mark in item.iter_markers("skipif"))
    return any(isinstance(value, str) and value == "cuda" for value in parameters) or any(
        re.search("CUDA|GPU", reason) for reason in reasons
    )


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if not needs_gpu(item)])
    items[:] = filter(needs_gpu, items)
