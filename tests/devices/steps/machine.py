"""Say what this machine has, and fail if the other steps cannot run on it."""

import os
import platform
import sys
from importlib.util import find_spec

import fmgd_torch

NEEDED = "filelock fsspec matplotlib numpy PIL pytest safetensors torch tqdm tyro xxhash"


def main(device):
    print(f"fmgd_torch {fmgd_torch.__version__}, Python {platform.python_version()}")
    print(f"{platform.platform()}, {os.cpu_count()} cores")
    if missing := [name for name in NEEDED.split() if find_spec(name) is None]:
        sys.exit(
            f"Nothing was checked: {sys.executable} lacks {', '.join(missing)}. Activate an "
            "environment that has them, or name its Python: make check-gpu PYTHON=.venv/bin/python"
        )
    import torch

    print(f"torch {torch.__version__}, CUDA {torch.version.cuda}")
    if device == "cpu":
        print("No GPU is used, so this run shows only that the steps themselves work.")
    elif torch.cuda.is_available():
        print("GPUs:", ", ".join(map(torch.cuda.get_device_name, range(torch.cuda.device_count()))))
    else:
        cause = "finds no GPU" if torch.version.cuda else "was built without CUDA"
        sys.exit(
            f"Nothing was checked: torch {cause}. This needs an NVIDIA GPU that nvidia-smi lists, "
            "and a CUDA build of torch. With --device cpu it needs neither."
        )
    assert torch.ones(3, device=device).sum().item() == 3


if __name__ == "__main__":
    main(*sys.argv[1:])
