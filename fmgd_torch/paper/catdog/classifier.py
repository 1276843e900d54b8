"""Using a network that `fmgd catdog` has trained."""

import json
from collections.abc import Callable
from pathlib import Path

import torch

from fmgd_torch.comparing.checkpoints import read_checkpoint
from fmgd_torch.datasets.photos.decoding import decode
from fmgd_torch.devices import choose_device
from fmgd_torch.files import StrPath, latest
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.paper.catdog.network import SIDE, CatDogNet


def load_classifier(
    checkpoint: StrPath, *, device: str | torch.device = "auto"
) -> Callable[[StrPath], dict[str, float]]:
    """Return a function from a photo's path to each class's probability, the likeliest first.

    Args:
        checkpoint: A file in a run's `checkpoints` folder, written on any device. The classes'
            names come from that run's folder. Without it they are "0", "1" and so on.
        device: `"auto"` takes CUDA, then MPS, then the CPU.
    """
    path, place = Path(checkpoint).expanduser(), choose_device(device)
    if path.suffix != ".pt" or not path.is_file():
        raise FileNotFoundError(
            f"There is no checkpoint at {path}. Give a file such as OUT/checkpoints/fmgd-0.pt."
        )
    weights = read_checkpoint(latest(path))["model"]
    with torch.device("meta"):  # No start weights are drawn from the caller's generator.
        model = CatDogNet(len([*weights.values()][-1]))
    try:
        model.load_state_dict(weights, assign=True)
    except RuntimeError as error:
        raise ValueError(f"{path} holds another network. Give one from fmgd catdog.") from error
    model.to(place).eval()
    classes = _classes(path.absolute().parent.parent)

    def classify(photo: StrPath) -> dict[str, float]:
        try:
            pixels = decode(Path(photo).expanduser().read_bytes(), SIDE)
        except ValueError as error:
            raise ValueError(f"{photo} cannot be classified: {error}.") from error
        with torch.no_grad():
            chances = model(torch.tensor(pixels[None], device=place))[0].softmax(0).tolist()
        named = zip(classes or map(str, range(len(chances))), chances, strict=True)
        return dict(sorted(named, key=lambda item: -item[1]))

    return classify


def _classes(run: Path) -> list[str] | None:
    if (listed := run / "classes.json").exists():
        return json.loads(listed.read_bytes())
    if (packed := run / "packs" / "train.pack").exists():  # Release 0.1.0 wrote them only here.
        return PackedShardDataset(packed).metadata["classes"]
    return None
