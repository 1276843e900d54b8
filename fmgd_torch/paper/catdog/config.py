"""The settings of the CatDog experiment. Each is a flag, and a key in a config file."""

from dataclasses import dataclass
from typing import Literal

from fmgd_torch.checks import real_number, whole_number

MICROSOFT_URL = (
    "https://download.microsoft.com/download/3/E/1/3E1C3F21-ECDB-4869-8368-6DEBA77B919F/"
    "kagglecatsanddogs_5340.zip"
)


@dataclass(frozen=True)
class CatDogConfig:
    epochs: int = 10
    """Epochs for each method."""
    batch_size: int = 100
    """Photos in a batch, over all processes."""
    lr: float = 0.02
    """The learning rate, or the peak of its schedule."""
    schedule: Literal["constant", "stagewise", "one-cycle"] = "constant"
    """stagewise cuts the rate to a fifth halfway. one-cycle raises it from zero over the
    first thirtieth of the steps, then lowers it linearly to zero."""
    momentum: float = 0.9
    """As in torch.optim.SGD."""
    weight_decay: float = 0.0
    """As in torch.optim.SGD, or for muon as in AdamW."""
    flip: bool = True
    """Mirror half of the training photos."""
    shift: int = 8
    """Move each training photo by up to this many pixels."""
    methods: tuple[Literal["fmgd", "sfmgd", "smgd"], ...] = ("fmgd", "sfmgd", "smgd")
    """The methods to train."""
    replications: int = 1
    """Repeats with new start weights."""
    seed: int = 0
    """Decides the split, the batches, the weights and the augmentation."""
    train_fraction: float = 0.6
    """The share of each class to train on, if the photos come with no split."""
    max_photos: int | None = None
    """Use only about this many photos."""
    loss_samples: int = 2000
    """About how many training photos the training loss is measured on."""
    mixed_precision: bool = True
    """Use a 16-bit dtype if the device is faster in one."""
    device: str = "auto"
    """auto takes CUDA, then MPS, then the CPU."""
    num_workers: int | None = None
    """Processes that decode photos. By default one for each core, up to 8."""
    from_files: bool = False
    """Time the methods as the paper does: sFMGD and SMGD decode the photo files every epoch, and
    FMGD reads the pack, with packing on its clock. No batch or weight changes."""
    optimizer: Literal["sgd", "muon"] = "sgd"
    """muon learns in fewer epochs. Give it a rate of about 0.006."""
    zoom: float = 0.0
    """Enlarge each training photo by up to this share of its size."""
    rotate: float = 0.0
    """Turn each training photo by up to this many degrees."""

    def __post_init__(self) -> None:
        for name in ("epochs", "batch_size", "replications", "loss_samples"):
            whole_number(name, getattr(self, name))
        for name in ("momentum", "weight_decay", "zoom", "rotate"):
            real_number(name, getattr(self, name), allow_zero=True)
        real_number("lr", self.lr)
        whole_number("seed", self.seed, minimum=0)
        if self.max_photos is not None:
            whole_number("max_photos", self.max_photos)
        if not 0 <= self.shift < 128:
            raise ValueError(f"shift must be from 0 to 127 pixels, not {self.shift}.")
        if not 0 < self.train_fraction < 1:
            raise ValueError(f"train_fraction must be between 0 and 1, not {self.train_fraction}.")
