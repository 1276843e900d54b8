"""The `fmgd` command: arguments and error display.

Each module here holds one dataclass, whose fields are a command's flags. It imports torch only
inside `run`, so that `--help` answers at once.
"""

import dataclasses
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr
from typing import Any, NoReturn

import tyro

from fmgd_torch import __version__
from fmgd_torch.cli.catdog import CatDogCommand
from fmgd_torch.cli.compare import CompareCommand
from fmgd_torch.cli.config_file import find_config, load_config
from fmgd_torch.cli.fit import FitCommand
from fmgd_torch.cli.inspect import InspectCommand
from fmgd_torch.cli.pack import PackCommand
from fmgd_torch.cli.reproduce import ReproduceCommand
from fmgd_torch.cli.verify import VerifyCommand
from fmgd_torch.utils.checks import quoted

COMMANDS: dict[str, tuple[Any, str]] = {
    "compare": (CompareCommand, "Draw FMGD, sFMGD and SMGD loss curves on a generated regression"),
    "catdog": (CatDogCommand, "Draw the same curves on photos, with the paper's CNN or your own"),
    "reproduce": (ReproduceCommand, "Run one of the paper's regression studies, or all"),
    "fit": (FitCommand, "Fit a linear, logistic or Poisson model to a table"),
    "pack": (PackCommand, "Pack photos or a table into fixed batches"),
    "inspect": (InspectCommand, "Describe a pack"),
    "verify": (VerifyCommand, "Check every byte of a pack"),
}


def main(argv: Sequence[str] | None = None) -> None:
    """Run a command. Set FMGD_TRACEBACK=1 to see where an error came from."""
    name, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if name in ("-h", "--help"):
        print(_usage())
    elif name == "--version":
        print(f"fmgd {__version__}")
    elif name in COMMANDS:
        run_command(COMMANDS[name][0], f"fmgd {name}", arguments)
    else:
        _fail(f"There is no command {quoted(name)}. Choose from {', '.join(COMMANDS)}.", status=2)


def run_command(command_type: Any, prog: str, arguments: list[str]) -> None:
    """Run a command under the name `prog`, and show its errors without a traceback."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _parse(command_type, prog, arguments).run()
    except KeyboardInterrupt:
        _fail("Interrupted.", status=130)
    except (ValueError, OSError, ImportError, MemoryError, OverflowError, RuntimeError) as error:
        if os.environ.get("FMGD_TRACEBACK"):
            raise
        _fail(str(error) or type(error).__name__)


def _parse(command_type: Any, prog: str, arguments: list[str]) -> Any:
    """Flags win over the `--config` file, which wins over the defaults."""
    options: dict[str, Any] = {
        "prog": prog,
        "args": arguments,
        "config": (tyro.conf.OmitArgPrefixes,),
    }
    try:
        with redirect_stderr(complaint := io.StringIO()):
            command = tyro.cli(command_type, **options)
    finally:  # tyro quotes a wrong argument in full, however long, so its message is shortened.
        print(_shortened(complaint.getvalue()), end="", file=sys.stderr)
    if getattr(command, "config", None) is None:
        return command
    settings = load_config(find_config(command.config), type(command.settings))
    return tyro.cli(
        command_type, default=dataclasses.replace(command, settings=settings), **options
    )


def _usage() -> str:
    commands = "\n".join(f"  {name:<11}{summary}" for name, (_, summary) in COMMANDS.items())
    return (
        "usage: fmgd COMMAND [OPTIONS]\n\nFixed mini-batch gradient descent for PyTorch.\n\n"
        f"{commands}\n\nRun `fmgd COMMAND --help` for a command's options."
    )


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"fmgd: warning: {_shortened(str(message))}", file=sys.stderr)


def _fail(message: str, status: int = 1) -> NoReturn:
    print("fmgd:", "\n".join(map(_shortened, message.split("\n"))), file=sys.stderr)
    sys.exit(status)


def _shortened(text: str) -> str:
    """Cut the middle out of a long message, and keep its end, which often holds the remedy.

    Other libraries' messages may quote any amount of input.
    """
    return text if len(text) <= 2000 else f"{text[:1000]} ... {text[-500:]}"
