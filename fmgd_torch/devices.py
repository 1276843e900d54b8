"""Choosing where to compute."""

import torch


def choose_device(name: str | torch.device = "auto", *, float64: bool = False) -> torch.device:
    """Resolve `"auto"` to CUDA, MPS or the CPU, in that order, and check any other name.

    Args:
        float64: Whether the work needs double precision, which MPS lacks.
    """
    if name == "auto":
        if torch.cuda.is_available():
            return torch.device("cuda")
        return torch.device("mps" if torch.backends.mps.is_available() and not float64 else "cpu")
    try:
        device = torch.device(name)
        torch.zeros(1, device=device, dtype=torch.float64 if float64 else torch.float32)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(
            f"The device {str(name)!r} cannot be used ({cause}). Choose 'auto' or 'cpu'."
        ) from error
    return device
