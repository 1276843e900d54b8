"""The settings of the CatDog experiment. Each is a flag, and a key in a config file."""

from dataclasses import dataclass
from typing import Literal

from fmgd_torch.utils.checks import quoted, real_number, whole_number

MICROSOFT_URL = (
    "https://download.microsoft.com/download/3/E/1/3E1C3F21-ECDB-4869-8368-6DEBA77B919F/"
    "kagglecatsanddogs_5340.zip"
)


@dataclass(frozen=True)
class CatDogConfig:
    model: str = "paper"
    """paper, light, or module:function, as in net:make_model for net.py in the working folder. The
    function takes the number of classes, and its module gets 128x128 float photos from 0 to 1."""
    classes: tuple[str, ...] = ()
    """Train on these subfolders of --data alone. By default the classes are read off its layout."""
    epochs: int = 10
    """Epochs for each method."""
    batch_size: int = 100
    """Photos in a batch, over all processes."""
    lr: float = 0.02
    """The learning rate, or the peak of its schedule."""
    schedule: Literal["constant", "polynomial", "exponential", "stagewise", "one-cycle"] = (
        "constant"
    )
    """In epoch t, polynomial runs at lr * t^-0.6 and exponential at lr * 0.95^(t - 1).
    stagewise cuts the learning rate to a fifth halfway. one-cycle raises it from zero over the
    first thirtieth of the steps, then lowers it linearly to zero. Those two depend on --epochs,
    so their runs cannot be made longer."""
    momentum: float = 0.9
    """As in torch.optim.SGD. For adamw it is the first beta."""
    weight_decay: float = 0.0
    """As in torch.optim.SGD, or for adamw and muon as in AdamW."""
    flip: bool = True
    """Mirror half of the training photos."""
    shift: int = 8
    """Move each training photo by up to this many pixels."""
    methods: tuple[Literal["fmgd", "sfmgd", "smgd", "reordered"], ...] = ("fmgd", "sfmgd", "smgd")
    """The methods to train. reordered visits FMGD's batches in a new order each epoch."""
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
    """Compare time: sFMGD and SMGD decode the photo files in every epoch, and FMGD reads the
    pack, with packing on its clock. No batch or weight changes."""
    optimizer: Literal["sgd", "adamw", "muon"] = "sgd"
    """Give adamw an --lr of about 0.001, and muon, which learns in fewer epochs, 0.006."""
    zoom: float = 0.0
    """Enlarge each training photo by up to this share of its size."""
    rotate: float = 0.0
    """Turn each training photo by up to this many degrees."""
    margin: float = 0.01
    """The largest difference in accuracy that does not matter to you. 0.01 is one point."""
    eval_every: int | None = None
    """Also measure every so many steps, off the clock, for steps.csv and the figure."""

    def __post_init__(self) -> None:
        for name in ("epochs", "batch_size", "replications", "loss_samples"):
            whole_number(name, getattr(self, name))
        for name in ("momentum", "weight_decay", "zoom", "rotate"):
            real_number(name, getattr(self, name), allow_zero=True)
        real_number("lr", self.lr)
        whole_number("replications * epochs", self.replications * self.epochs)
        whole_number("seed", self.seed, minimum=0)
        if self.num_workers is not None:
            whole_number("num_workers", self.num_workers, minimum=0)
        if self.eval_every is not None:
            whole_number("eval_every", self.eval_every)
        if self.max_photos is not None:
            whole_number("max_photos", self.max_photos)
        if not 0 <= self.margin < 1:
            raise ValueError(
                f"margin must be from 0 to below 1, not {quoted(self.margin)}. A point is 0.01."
            )
        if self.optimizer == "adamw" and self.momentum >= 1:
            raise ValueError(f"momentum must be below 1 for adamw, not {self.momentum}.")
        if not 0 <= self.shift < 128:
            raise ValueError(f"shift must be from 0 to 127 pixels, not {quoted(self.shift)}.")
        if not 0 < self.train_fraction < 1:
            raise ValueError(
                f"train_fraction must be between 0 and 1, not {quoted(self.train_fraction)}."
            )
