"""The package as it is shipped."""

import ast
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import fmgd_torch

ROOT = Path(__file__).parents[1]
# The modules in each line may import only from that line and the lines above it. Top-level modules
# that are not listed may be imported by all.
LAYERS = [
    "utils",
    "integrations",
    "batch",
    "partition chosen_partition batching sharding position partial_epochs sampler optimizer "
    "schedulers worker_draws gradient_memory optimizer_watch parameters",
    *("loading", "transforms", "cache_key", "packs", "fixed_loader", "frozen", "comparing"),
    *("datasets", "glm", "paper", "demo", "cli"),
]


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "wheel", *offline, "--wheel-dir", tmp_path, ROOT], check=True)
    site = tmp_path / "site"
    subprocess.run(
        [*pip, "install", *offline, "--target", site, *tmp_path.glob("*.whl")], check=True
    )
    assert (site / "fmgd_torch/py.typed").exists()

    def output(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(site)}
        return subprocess.check_output(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, text=True
        )

    assert output("-c", "import fmgd_torch; print(fmgd_torch.__file__)").startswith(str(site))
    assert "SMGD" in output(site / "bin/fmgd", "compare", "--epochs", "2", "--replications", "1")
    assert (tmp_path / "runs/compare/curves.png").exists()
    code = "from fmgd_torch.cli.config_file import *; print(find_config(Path('catdog_quick')))"
    assert output("-c", code).strip() == str(site / "fmgd_torch/configs/catdog_quick.toml")


def test_one_version():
    assert fmgd_torch.__version__ == version("fmgd-torch")


def layer(module):
    part = [*module.split("."), ""][1]
    return next((place for place, line in enumerate(LAYERS) if part in line.split()), -1)


def test_imports_point_one_way():
    wrong = []
    for path in (ROOT / "fmgd_torch").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        if module in ("fmgd_torch.__init__", "fmgd_torch.__main__"):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            ours = isinstance(node, ast.ImportFrom) and node.module.startswith("fmgd_torch")
            if ours and layer(node.module) > layer(module):
                wrong.append((module, node.module))
    assert not wrong


def test_benchmarks_import_no_tests():
    sources = [path for name in ("benchmarks", "support") for path in (ROOT / name).rglob("*.py")]
    assert [path.name for path in sources if "from tests" in path.read_text("utf-8")] == []
