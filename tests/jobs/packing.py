"""Run on two ranks by test_ranks.py, with a folder to work in."""

import os
import signal
import sys
from pathlib import Path

import pytest
import torch.distributed as dist

from fmgd_torch import FixedPartitionSampler, pack
from tests.packs.writing.helpers import Calls, shard_bytes, values


def main(folder, rank):
    options = {"batch_size": 10, "batches_per_shard": 4, "progress": False}
    together = {"distributed": True, **options}
    doomed = list(FixedPartitionSampler(400, 10))[34][0]
    pack(range(400), folder / f"alone-{rank}", **options)

    def check(name):
        assert shard_bytes(folder / name) == shard_bytes(folder / f"alone-{rank}")

    def fail(index):
        if index == doomed:
            raise OSError("a bad photo")

    # Packing must work both before and after the program starts its own process group.
    for stage in ("before", "after"):
        reads = []
        pack(Calls(400, reads.append), folder / stage, **together)
        assert 200 <= len(reads) <= 232
        check(stage)
        if stage == "before":
            dist.init_process_group("gloo")

    with pytest.raises(OSError if rank else RuntimeError, match="a bad photo"):
        pack(Calls(400, fail), folder / "failed", reuse=True, **together)
    reads = []
    pack(Calls(400, reads.append), folder / "failed", reuse=True, **together)
    assert len(reads) <= 40 + 62
    check("failed")

    pack(iter(range(400)), folder / "stream", **together)
    check("stream")
    with pytest.raises(ValueError, match="size was 400 and is now 401"):
        pack(range(400 + rank), folder / "unlike", num_batches=4, distributed=True)
    with pytest.raises(
        FileNotFoundError if rank else RuntimeError, match="storage that they share"
    ):
        pack(range(400), folder / f"apart-{rank}", **together)
    with pytest.raises(ValueError if rank else RuntimeError, match=r"seed|Another rank"):
        pack(range(400), folder / "argument", seed=-rank, **together)

    packed = pack(range(400), folder / "both", overwrite=True, **options)
    dist.barrier()
    assert sum(map(len, packed)) == 400
    dist.barrier()

    def die(index):
        if index == doomed:
            os.kill(os.getpid(), signal.SIGKILL)

    with pytest.raises(RuntimeError, match="Another rank ended"):
        pack(Calls(400, die), folder / "killed", **together)
    reads = []
    pack(Calls(400, reads.append), folder / "killed", reuse=True, **options)
    assert len(reads) <= 120 + 62
    assert values(folder / "killed") == list(range(400))
    print("rank 0 reached the end")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(os.environ["RANK"]))
