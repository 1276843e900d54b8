"""Running one step of `make check-gpu` in a process of its own, under a time limit."""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SECONDS_TO_STOP = 5


def run_python(arguments, environment, seconds, show):
    """Give each line of output to `show` as it comes. Return why the process failed, if it did."""
    # Every process must find the package in this checkout, whether or not it is installed.
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    process = subprocess.Popen(
        [sys.executable, "-u", "-X", "faulthandler", *arguments],
        cwd=ROOT,
        env=os.environ | environment | {"PYTHONPATH": paths},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        start_new_session=True,  # A new session lets us kill the process together with its workers.
    )
    reader = threading.Thread(target=_forward, args=(process.stdout, show), daemon=True)
    reader.start()
    try:
        status = process.wait(seconds)
    except subprocess.TimeoutExpired:
        # SIGINT acts as Ctrl-C: Python shows where it was, and pytest shows its failures so far.
        process.send_signal(signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            process.wait(SECONDS_TO_STOP)
        return "out of time"
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired):
            process.wait(1)
        reader.join(1)
    return f"exit status {status}" if status else None


def _forward(output, show):
    with output:
        for line in output:
            show(line)
