"""Using a network that `fmgd catdog` has trained."""

from collections.abc import Callable
from pathlib import Path

import torch
from PIL import Image
from torch import nn
from torch.nn.parameter import is_lazy

from fmgd_torch.comparing.checkpoints import read_checkpoint
from fmgd_torch.comparing.identity import describe_layers
from fmgd_torch.datasets.photos.archive import MAX_FILE_BYTES
from fmgd_torch.datasets.photos.decoding import decode, pixels_of
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.paper.catdog.models import BUILT_IN, CUSTOM, as_floats, build
from fmgd_torch.paper.catdog.network import SIDE
from fmgd_torch.utils.checks import read_json, read_limited
from fmgd_torch.utils.devices import choose_device
from fmgd_torch.utils.files import StrPath, latest
from fmgd_torch.utils.memory import CPU
from fmgd_torch.utils.seeding import seeded
from fmgd_torch.warnings import warn


def load_classifier(
    checkpoint: StrPath,
    *,
    make_model: Callable[[int], nn.Module] | None = None,
    device: str | torch.device = "auto",
) -> Callable[[StrPath | Image.Image], dict[str, float]]:
    """Return a function from a photo to each class's probability, the likeliest first.

    The photo is a path or a PIL image.

    Args:
        checkpoint: A file in a run's `checkpoints` folder, written on any device. For the paper's
            network, the classes' names come from that run's folder. Without it they are "0", "1"
            and so on.
        make_model: The function that `--model module:function` named, if the network is yours.
        device: `"auto"` takes CUDA, then MPS, then the CPU.
    """
    path, place = Path(checkpoint).expanduser(), choose_device(device)
    if path.suffix != ".pt" or not path.is_file():
        raise FileNotFoundError(
            f"There is no checkpoint at {path}. Give a file such as OUT/checkpoints/fmgd-0.pt."
        )
    if isinstance(make_model, nn.Module) or not (make_model is None or callable(make_model)):
        raise TypeError(
            f"make_model is a {type(make_model).__name__}. Pass the function that --model named, "
            "which builds the network from the number of classes."
        )
    state = read_checkpoint(latest(path))
    recipe = state.get("settings", {}).get("metadata") or {}
    if make_model is None and (make_model := BUILT_IN.get(recipe.get("model", "paper"))) is None:
        raise ValueError(
            f"{path} holds a network of yours, whose code a checkpoint does not name. Pass the "
            "function that you gave to --model as make_model=."
        )
    classes = recipe.get("classes") or _classes(path.absolute().parent.parent)
    if classes is None:
        # The names are unknown, so the classes are numbered. The last tensor of the paper's network
        # is its output bias, which has one entry for each class.
        classes = list(map(str, range([*state["model"].values()][-1].numel())))
    # Building the model draws random initial weights. `seeded` restores the global generators
    # afterwards, so loading a classifier does not change the caller's random numbers.
    with seeded(0, CPU):
        model = build(make_model, len(classes))
    # A user's network is checked below against the checkpoint's description of its layers, which
    # depends on how the model prints. The check is skipped if the model has lazy layers, because
    # they print differently before they have run than they did in training.
    can_compare = recipe.get("model") == CUSTOM and not any(map(is_lazy, model.parameters()))
    try:
        model.load_state_dict(state["model"])
    except RuntimeError as error:
        raise ValueError(
            f"{path} holds another network than a {type(model).__name__} for {len(classes)} "
            "classes. Give a checkpoint from fmgd catdog, and the make_model= that it trained."
        ) from error
    if can_compare and not state["settings"]["model"].startswith(describe_layers(model)):
        warn(
            f"make_model builds other layers than {path} was trained with, though the weights "
            "fit. If you have edited the network since, its probabilities may be wrong."
        )
    model.to(place).eval()

    def classify(photo: StrPath | Image.Image) -> dict[str, float]:
        try:
            if isinstance(photo, Image.Image):
                pixels = pixels_of(photo, SIDE)
            else:
                pixels = decode(read_limited(Path(photo).expanduser(), MAX_FILE_BYTES), SIDE)
        except ValueError as error:
            raise ValueError(f"{photo} cannot be classified: {error}.") from error
        with torch.no_grad():
            logits = model(as_floats(torch.tensor(pixels[None], device=place).contiguous()))
        named = zip(classes, logits[0].softmax(0).tolist(), strict=True)
        return dict(sorted(named, key=lambda item: -item[1]))

    return classify


def _classes(run: Path) -> list[str] | None:
    if (listed := run / "classes.json").exists():
        return read_json(listed)
    # Release 0.1.0 saved the classes' names only in the training pack.
    if (packed := run / "packs" / "train.pack").exists():
        return PackedShardDataset(packed).metadata["classes"]
    return None
