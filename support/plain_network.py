from torch import nn


def plain_network():
    """The CatDog network as anyone would first write it: the oracle, and the speed baseline."""
    return nn.Sequential(
        nn.BatchNorm2d(3),
        nn.Conv2d(3, 32, 11, padding=5),
        nn.ReLU(),
        nn.MaxPool2d(3, ceil_mode=True),
        nn.BatchNorm2d(32),
        nn.Conv2d(32, 32, 5),
        nn.ReLU(),
        nn.MaxPool2d(3, ceil_mode=True),
        nn.BatchNorm2d(32),
        nn.Conv2d(32, 64, 3),
        nn.ReLU(),
        nn.Conv2d(64, 128, 3),
        nn.ReLU(),
        nn.MaxPool2d(2, ceil_mode=True),
        nn.Flatten(),
        nn.Linear(3200, 256),
        nn.ReLU(),
        nn.Linear(256, 64),
        nn.ReLU(),
        nn.Linear(64, 2),
    )
