"""Where randomness comes from, and how rarely it acts."""

import ctypes
import random

import numpy as np
import torch
from torch.utils.data import get_worker_info

MODULE_GENERATORS = {}
PIECE = 2**24


def fraction(high, low):
    """A number from the low bits of two words of a stream.

    Python, NumPy and torch all have a Mersenne Twister, but each makes floats in its own way. That
    would hide a stream that two of them share.
    """
    return (high % PIECE + low % PIECE / PIECE) / PIECE


class Dice:
    """Gives a number that nothing else will draw when it acts, and otherwise zero."""

    def __init__(self, log, column, rate, seed):
        self.log, self.column, self.rate = log, column, rate
        self.start(seed + column)

    def roll(self, index):
        number = self.uniform(int(index))
        draw = number if number < self.rate else 0.0
        self.log.write("roll", self.column, draw)
        return draw

    def start(self, seed):
        """Make the generator, if these dice have one of their own."""

    @staticmethod
    def follows(workers):
        """Which of the script's seeds decides the stock loader's draws, if one does."""

    @staticmethod
    def repeats(workers, persistent):
        """Whether the stock loader itself gives some draws twice."""
        return False


class Python(Dice):
    """Python's global generator."""

    def uniform(self, index):
        return fraction(random.getrandbits(32), random.getrandbits(32))

    @staticmethod
    def follows(workers):
        return "torch" if workers else "python"


class NumPy(Dice):
    """NumPy's global generator."""

    def uniform(self, index):
        return fraction(*np.random.randint(PIECE, size=2).tolist())

    @staticmethod
    def follows(workers):
        return "torch" if workers else "numpy"


class Torch(Dice):
    """torch's global generator."""

    def uniform(self, index):
        return fraction(*torch.randint(PIECE, (2,)).tolist())

    @staticmethod
    def follows(workers):
        return "torch"


class Own(Dice):
    """A seeded NumPy generator of its own, of which each new worker gets the same copy."""

    def start(self, seed):
        self.generator = np.random.default_rng(seed)

    def uniform(self, index):
        return self.generator.random()

    @staticmethod
    def follows(workers):
        return "own"

    @staticmethod
    def repeats(workers, persistent):
        return workers > 1 or (workers == 1 and not persistent)


class OwnRandomState(Own):
    """A `RandomState` of its own."""

    def start(self, seed):
        self.generator = np.random.RandomState(seed)


class OwnPython(Own):
    """A `random.Random` of its own."""

    def start(self, seed):
        self.generator = random.Random(seed)


class OwnTorch(Own):
    """A `torch.Generator` of its own."""

    def start(self, seed):
        self.generator = torch.Generator().manual_seed(seed)

    def uniform(self, index):
        return torch.rand((), dtype=torch.float64, generator=self.generator).item()


class InModule(Own):
    """A seeded generator among a module's globals."""

    def start(self, seed):
        MODULE_GENERATORS[self.column] = np.random.default_rng(seed)

    def uniform(self, index):
        return MODULE_GENERATORS[self.column].random()


class InClosure(Own):
    """A seeded generator that only a closure holds."""

    def start(self, seed):
        generator = random.Random(seed)
        self.uniform = lambda index: generator.random()


class MadeOnFirstUse(Dice):
    """A generator that each process makes when it first draws, from the seed that torch gave it."""

    def start(self, seed):
        self.generator = None

    def uniform(self, index):
        if self.generator is None:
            self.generator = np.random.default_rng([torch.initial_seed(), self.column])
        return self.generator.random()

    @staticmethod
    def follows(workers):
        return "torch"


class SeededByWorkerInit(Dice):
    """A generator of its own, which `worker_init_fn` replaces in each worker."""

    start, uniform = Own.start, Own.uniform

    @staticmethod
    def follows(workers):
        return "torch" if workers else "own"


class WorkerSeed(Dice):
    """A function of the worker's seed and the index. It leaves no generator's state changed."""

    def uniform(self, index):
        worker = get_worker_info()
        return random.Random(f"{worker.seed if worker else 0} {index} {self.column}").random()

    @staticmethod
    def repeats(workers, persistent):
        return persistent or not workers


class Fresh(Dice):
    """A new unseeded generator for each draw."""

    def uniform(self, index):
        return np.random.default_rng().random()


class System(Dice):
    """The operating system's entropy."""

    def uniform(self, index):
        return random.SystemRandom().random()


class InC(Dice):
    """The C library's generator, which nobody seeds in a worker."""

    repeats = staticmethod(Own.repeats)

    def start(self, seed):
        ctypes.CDLL(None).srandom(seed)

    def uniform(self, index):
        library = ctypes.CDLL(None)
        return fraction(library.random(), library.random())


class CallCounter(Dice):
    """Nothing is random here, but the result depends on how many calls came before."""

    repeats = staticmethod(Own.repeats)

    def start(self, seed):
        self.calls = 0

    def uniform(self, index):
        self.calls += 1
        return random.Random(f"{self.calls} {self.column}").random()


GLOBAL = (Python, NumPy, Torch)
BEHAVING = (*GLOBAL, Own, OwnRandomState, OwnPython, OwnTorch)
AWKWARD = (
    *(InModule, InClosure, MadeOnFirstUse, SeededByWorkerInit),
    *(WorkerSeed, Fresh, System, InC, CallCounter),
)
