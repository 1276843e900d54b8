"""`make check-gpu`: the tests that skip without a GPU, a short benchmark, and a report of both."""

import platform
import re
import subprocess
import sys
from pathlib import Path

import torch

import fmgd_torch

ROOT = Path(__file__).parents[2]
REPORT = Path("runs/gpu-report.md")
STEPS = {
    "Tests": ["-m", "pytest", "-q", "--tb=short", "-p", "tests.devices.gpu_only", "tests"],
    "Benchmark": ["-m", "benchmarks.gpu"],
}


def describe_machine():
    gpus = map(torch.cuda.get_device_name, range(torch.cuda.device_count()))
    return (
        f"fmgd_torch {fmgd_torch.__version__}, torch {torch.__version__}, CUDA "
        f"{torch.version.cuda}, Python {platform.python_version()}, {platform.platform()}\n\n"
        f"GPUs: {', '.join(gpus)}"
    )


def run_step(arguments):
    """Show the output as it comes. Return it without progress bars, and the exit status."""
    with subprocess.Popen(
        [sys.executable, "-u", *arguments],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    ) as process:
        lines = []
        for line in process.stdout:
            print(line, end="", file=sys.stderr)
            lines += [] if re.search(r"\d%\|", line) else [line]
    return "".join(lines).strip(), process.returncode


def main():
    if not torch.cuda.is_available():
        cause = "finds no GPU" if torch.version.cuda else "was built without CUDA"
        sys.exit(
            f"Nothing was checked: torch {torch.__version__} {cause}. This needs an NVIDIA GPU "
            "that nvidia-smi lists, and a CUDA build of torch. `make test` needs neither."
        )
    sections, failed = ["# GPU report", describe_machine()], []
    for title, arguments in STEPS.items():
        output, status = run_step(arguments)
        failed += [title] * (status != 0)
        outcome = f"FAILED with status {status}" if status else "passed"
        sections += [f"## {title}: {outcome}", f"````text\n{output}\n````"]
    text = "\n\n".join(sections).replace(str(ROOT), ".").replace(str(Path.home()), "~")
    REPORT.parent.mkdir(parents=True, exist_ok=True)
    REPORT.write_text(text + "\n", encoding="utf-8")
    print(f"{' and '.join(failed)} failed." if failed else "All passed.")
    print(f"Please read {REPORT}, and attach it to an issue in the project's tracker.")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
