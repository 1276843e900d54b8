"""Check the GPU path in under ten minutes, with this Python and no network, and write a report."""

import argparse
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

from tests.devices.report import Report
from tests.devices.running import run_python


@dataclass
class Step:
    title: str
    seconds: int
    """Its share of the ten minutes. It may also use the time that earlier steps left."""
    arguments: list[str]
    environment: dict[str, str] = field(default_factory=dict)


def plan(device, photos, out, scratch):
    """The steps, in order. If the first one fails, the others cannot run."""
    pytest = ["-m", "pytest", "-p", "tests.devices.gpu_only", f"--only-device={device}"]
    pytest += ["-o", "addopts=", "--import-mode=importlib", "-p", "no:cacheprovider"]
    pytest += ["-v", "-rs", "--tb=short", "--no-header", "--durations=5"]
    pytest += [f"--basetemp={scratch / 'tests'}"]
    # Plugins that happen to be installed could raise warnings, which the tests treat as errors.
    plain = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    no_bars = {"TQDM_DISABLE": "1"}
    simulated = {"FMGD_SIMULATED_DEVICE": "1"} if device == "cpu" else {}

    def step(name, *arguments):
        return ["-m", f"tests.devices.steps.{name}", device, *map(str, arguments)]

    return [
        Step("The machine", 60, step("machine")),
        Step("Tests against the CPU", 70, [*pytest, "tests/devices"], plain | simulated),
        Step("Other tests on the device", 130, [*pytest, "--ignore=tests/devices", "tests"], plain),
        Step("Fixed batches in a training loop", 35, step("loaders", scratch), no_bars),
        Step("The CatDog script", 35, step("catdog", scratch)),
        Step("The linear and GLM experiments", 40, step("experiments", scratch)),
        Step("FMGD against SMGD", 30, step("curves", scratch)),
        Step("CatDog by the clock", 140, step("clock", scratch, out, *filter(None, [photos]))),
    ]


def run_steps(steps, report):
    """Run the steps, each in a process of its own, and return the titles of those that failed."""
    failed, deadline = [], time.monotonic()
    for step in steps:
        started = time.monotonic()
        deadline += step.seconds
        report.begin(step.title)
        failure = run_python(step.arguments, step.environment, deadline - started, report.add)
        outcome = f"FAILED ({failure})" if failure else "passed"
        report.end(f"{outcome} in {time.monotonic() - started:.0f} s")
        if failure:
            failed.append(step.title)
            if step is steps[0]:
                break
    return failed


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m tests.devices.check_gpu", description=__doc__)
    add = parser.add_argument
    add("--device", choices=["cuda", "cpu"], default="cuda", help="cpu runs the same steps, small")
    add("--photos", type=Path, help="a folder with a subfolder for each class; else some are made")
    add("--out", type=Path, default=Path("runs/gpu"), help="where to write (default: runs/gpu)")
    options = parser.parse_args(arguments)
    if options.photos and not options.photos.exists():
        parser.error(f"--photos {options.photos} does not exist. Leave it out to have some made.")
    photos, out = options.photos and options.photos.resolve(), options.out.resolve()
    out.mkdir(parents=True, exist_ok=True)
    # Files from an earlier run are removed, so that they are not mistaken for this run's.
    for name in ("catdog.png", "catdog.csv", "catdog.json"):
        (out / name).unlink(missing_ok=True)

    report = Report(out / "report.md", options.device)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        failed = run_steps(plan(options.device, photos, out, Path(scratch)), report)
    report.finish(f"Failed: {'; '.join(failed)}." if failed else "All steps passed.")
    print(f"The report is {options.out / 'report.md'}.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
