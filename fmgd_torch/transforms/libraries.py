"""What is known about a step from its class name, over all the supported libraries."""

from typing import Any

from fmgd_torch.transforms import timm, torchvision
from fmgd_torch.transforms.photos import Photos

# These steps convert a photo to floats, which makes it four times as large.
TO_FLOAT = (*torchvision.TO_FLOAT, *timm.TO_FLOAT)
# These steps give a tensor, of floats or of bytes.
TO_TENSOR = (*TO_FLOAT, *torchvision.TO_BYTE_TENSOR)
# These steps cost so little that rerunning them is better than caching floats.
CHEAP = (*TO_FLOAT, *torchvision.CHEAP)
BATCHED_STEPS = torchvision.BATCHED_STEPS | timm.BATCHED_STEPS
_RANDOM_WORDS = {*torchvision.RANDOM_WORDS, *timm.RANDOM_WORDS}


def library_name(step: Any) -> str:
    """Return the step's class name if torchvision or timm defines the class, and otherwise ""."""
    kind = type(step)
    return kind.__name__ if kind.__module__.startswith(("torchvision.", "timm.")) else ""


def is_known_random(step: Any) -> bool:
    """Whether the step's class name says that it is random.

    Watching the generators can miss such a step: a random crop draws nothing for a photo that
    already has the size of the crop.
    """
    return any(word in library_name(step) for word in _RANDOM_WORDS)


def run_batched(photos: Photos, step: Any) -> Photos | None:
    """Apply `step` to the whole batch, or return None if it must run on each photo in turn."""
    run = BATCHED_STEPS.get(library_name(step))
    # The batched steps reproduce only v2's handling of torchvision's tensor subclass.
    if run is None or (photos.kind == "tv" and not torchvision.is_v2(step)):
        return None
    return run(photos, step)
