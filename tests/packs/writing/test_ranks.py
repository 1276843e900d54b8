"""Ranks that write one pack together."""

import os
import random
import signal
import socket
import subprocess
import sys
from pathlib import Path

from fmgd_torch import pack
from fmgd_torch.packs.writing.writer_group import divide
from tests.packs.writing.helpers import posix_only, values


@posix_only
def test_two_ranks(tmp_path):
    """Started without torchrun, which would end rank 0 as soon as rank 1 is killed."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    ranks = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.jobs.packing", tmp_path],
            cwd=Path(__file__).parents[3],
            env=os.environ | shared | {"RANK": str(rank)},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        outputs = [rank.communicate(timeout=200)[0] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [0, -signal.SIGKILL], "\n".join(outputs)
    assert "rank 0 reached the end" in outputs[0]


def test_one_process_is_a_group_too(tmp_path):
    pack(range(4), tmp_path / "p", 2, distributed=True)
    assert values(tmp_path / "p") == [0, 1, 2, 3]


def test_shares_cover_the_work_evenly():
    chance = random.Random(0)
    for _ in range(200):
        cuts = sorted(chance.sample(range(60), 2 * chance.randint(0, 4)))
        runs = list(map(range, cuts[::2], cuts[1::2]))
        unit = chance.randint(1, 5)
        shares = divide(runs, chance.randint(1, 6), unit)
        done = [batch for share in shares for run in share for batch in run]
        assert done == [batch for run in runs for batch in run]
        shards = [sum(len(run[::unit]) for run in share) for share in shares]
        assert max(shards) - min(shards) <= 1
        assert sum(shards) == sum(len(run[::unit]) for run in runs)
