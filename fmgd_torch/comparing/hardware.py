"""What a run computes on, as `run.json` records it."""

from collections.abc import Mapping
from typing import Any

import torch

from fmgd_torch.utils.ranks import current_ranks


def describe_hardware(device: torch.device, autocast_dtype: torch.dtype | None) -> dict[str, Any]:
    hardware: dict[str, Any] = {
        "device": str(device),
        "autocast": autocast_dtype and str(autocast_dtype),
        "processes": current_ranks()[1],
        "threads": torch.get_num_threads(),
    }
    if device.type == "cuda":
        is_deterministic = torch.are_deterministic_algorithms_enabled()
        hardware |= {
            "gpu": torch.cuda.get_device_name(device),
            "tf32": _uses_tf32(),
            "deterministic_cudnn": is_deterministic or torch.backends.cudnn.deterministic,
        }
    return hardware


def machine_name(hardware: Mapping[str, Any]) -> str:
    """The part of `describe_hardware` that must be the same for seconds to be comparable."""
    name, processes = hardware.get("gpu", hardware["device"]), hardware["processes"]
    return name if processes == 1 else f"{name} in {processes} processes"


def _uses_tf32() -> dict[str, bool]:
    """Whether float32 work may be rounded to TensorFloat-32, which keeps 10 bits of 23."""
    cudnn: Any = torch.backends.cudnn
    matmul = torch.backends.cuda.matmul
    if not hasattr(cudnn, "conv"):  # Before torch 2.9 there is no `fp32_precision`.
        return {"convolutions": cudnn.allow_tf32, "matmul": matmul.allow_tf32}
    # Reading `allow_tf32` would raise an error once a user has set `fp32_precision`.
    return {
        "convolutions": cudnn.conv.fp32_precision == "tf32",
        "matmul": matmul.fp32_precision == "tf32",
    }
