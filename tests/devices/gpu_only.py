"""A pytest plugin that keeps the tests of a device, and skips what lacks an optional library."""

import re
import tomllib
from contextlib import contextmanager
from importlib.util import find_spec

import pytest

from tests.devices.running import ROOT

EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
IMPORTED_AS = {"pytest_xdist": "xdist", "scikit_learn": "sklearn"}
NAMES = {re.split(r"[^\w-]", it)[0].replace("-", "_") for extra in EXTRAS.values() for it in extra}
OPTIONAL = {IMPORTED_AS.get(name, name) for name in NAMES} - {"fmgd_torch"}


def pytest_addoption(parser):
    parser.addoption("--only-device", choices=["cuda", "cpu"], default="cuda")


def pytest_ignore_collect(collection_path):
    """Importing a module takes time, so leave out those that cannot hold a device's test."""
    if collection_path.match("test_*.py"):
        text = collection_path.read_text(encoding="utf-8")
        return None if re.search(r"cuda|CUDA|GPU|[(\s](second_)?device[,)]", text) else True
    return None


def is_for(device, item):
    """A test shows its device by a parameter, or by the reason for which it may be skipped."""
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    if device == "cpu":
        return parameters.get("device") == "cpu" or parameters.get("second_device") == "simulated"
    reasons = (mark.kwargs.get("reason", "") for mark in item.iter_markers("skipif"))
    return "cuda" in (parameters.get("device"), parameters.get("second_device")) or any(
        re.search("CUDA|GPU", reason) for reason in reasons
    )


def pytest_collection_modifyitems(config, items):
    device = config.getoption("only_device")
    config.hook.pytest_deselected(items=[item for item in items if not is_for(device, item)])
    items[:] = [item for item in items if is_for(device, item)]


@contextmanager
def skipping_without_libraries(name):
    """Skip if the block fails because an optional library is absent. Any other error stays."""
    try:
        yield
    except Exception as error:
        cause = error
        while cause is not None and not isinstance(cause, ModuleNotFoundError):
            cause = cause.__cause__
        library = (getattr(cause, "name", None) or "").partition(".")[0]
        if library in OPTIONAL and find_spec(library) is None:
            pytest.skip(f"{name} needs {library}, which is not installed", allow_module_level=True)
        raise


class Module(pytest.Module):
    def collect(self):
        with skipping_without_libraries(self.nodeid):
            return super().collect()


def pytest_pycollect_makemodule(module_path, parent):
    return Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    with skipping_without_libraries(item.nodeid):
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    with skipping_without_libraries(item.nodeid):
        return (yield)
