import itertools
import shutil
import subprocess
import sys
import time
from email.utils import formatdate
from types import SimpleNamespace

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset, default_collate

from fmgd_torch import PackedShardDataset, PackError, pack
from fmgd_torch.packs.reading import batches, remote
from support.serving import serving
from tests.same import assert_same


@pytest.fixture
def local(tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "RETRY_PAUSES", (0.001,) * 4)
    data = TensorDataset(torch.rand(120, 500), torch.arange(120))
    return pack(data, tmp_path / "p", 4, batches_per_shard=10)


@pytest.mark.parametrize("mode", ["fixed", "reordered", "shuffled"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"num_workers": 2},
        {"num_workers": 2, "collate_fn": default_collate},
        {"split": "batches", "rank": 1, "world_size": 2},
    ],
    ids=["threads", "workers", "collating workers", "a rank"],
)
def test_reads_are_few_and_large(tmp_path, local, mode, options):
    # The pack was written with seed 0, and with that seed the first shuffled epoch would be just
    # the stored batches. So every mode but "fixed" is read with seed 1.
    options = {**options, "seed": int(mode != "fixed")}
    with serving(tmp_path) as server:
        loader = PackedShardDataset(f"{server.url}/p/").loader(mode, **options)
        assert_same(list(loader), list(local.loader(mode, **options)))
        # One request is for the manifest, and each of three shards needs its header and two fields.
        assert len(server.requests) == 1 + 3 * 3
        list(loader)
        # The second epoch needs one request for each shard, because the labels were kept in memory.
        assert len(server.requests) == 10 + 3


def test_batches_that_lie_far_apart_are_fetched_apart(tmp_path):
    local = pack(TensorDataset(torch.rand(16, 2**16)), tmp_path / "p", 2)
    options = {"split": "batches", "rank": 0, "world_size": 4}
    with serving(tmp_path) as server:
        loader = PackedShardDataset(f"{server.url}/p").loader(**options)
        assert_same(list(loader), list(local.loader(**options)))
    assert server.sizes[2:] == [2**19, 2**19]


@pytest.mark.parametrize("fault", ["delay", "drop", "busy", "cut", "short", "no-ranges"])
def test_survives_a_bad_server(tmp_path, local, fault):
    # Each read below meets at most four faults, and a request is tried five times. So the read
    # succeeds even if all four faults happen to hit the same request.
    with serving(tmp_path, [fault] * 4) as server:
        packed = PackedShardDataset(f"{server.url}/p")
        for read in (list, lambda p: list(p.loader(rank=1, world_size=2)), lambda p: p.samples[5]):
            server.faults = iter([fault, None] * 4)
            assert_same(read(packed), read(local))


def test_a_server_that_always_sends_half(tmp_path, local):
    with serving(tmp_path, itertools.chain([None], itertools.repeat("short"))) as server:
        assert_same(PackedShardDataset(f"{server.url}/p")[3], local[3])


def test_retries_are_bounded(tmp_path, local):
    with serving(tmp_path, itertools.chain([None], itertools.repeat("busy"))) as server:
        packed = PackedShardDataset(f"{server.url}/p")
        with pytest.raises(PackError, match=r"/p/00000\.safetensors cannot be read after 5 tries"):
            packed[0]
    assert len(server.requests) == 1 + 5


@pytest.mark.parametrize("fault", ["stall", "stall-midway"])
def test_a_server_that_stalls_is_tried_again(tmp_path, local, monkeypatch, capsys, fault):
    monkeypatch.setattr(remote, "_SILENT_SECONDS", 0.3)
    with serving(tmp_path, [fault]) as server:
        assert_same(PackedShardDataset(f"{server.url}/p")[0], local[0])
    assert capsys.readouterr().err == f"Waiting for the server of {server.url}/p.\n"


def test_the_users_own_timeout_holds(tmp_path, local):
    from aiohttp import ClientTimeout

    options = {"client_kwargs": {"timeout": ClientTimeout(total=0.05)}}
    with (
        serving(tmp_path, itertools.repeat("stall")) as server,
        pytest.raises(PackError, match=r"after 5 tries \(it timed out\)"),
    ):
        PackedShardDataset(f"{server.url}/p", storage_options=options)


@pytest.mark.parametrize(
    ("status", "header", "pause"),
    [(429, "6", 6), (503, formatdate(30, usegmt=True), 30), (429, "9999", 120), (429, "?", 0.001)],
)
def test_retry_after_is_obeyed(tmp_path, local, monkeypatch, status, header, pause):
    pauses = []
    monkeypatch.setattr(remote, "time", SimpleNamespace(sleep=pauses.append, time=lambda: 0))
    with serving(tmp_path, [(status, header)]) as server:
        assert_same(PackedShardDataset(f"{server.url}/p")[0], local[0])
    assert pauses == [pause]


@pytest.mark.parametrize("form", ["{}/p", "{}/p/", "simplecache::{}/p"])
def test_every_request_keeps_the_query(tmp_path, local, form):
    query = "?prefix=c/d&sig=a%2Bb"
    with serving(tmp_path) as server:
        assert_same(list(PackedShardDataset(form.format(server.url) + query)), list(local))
    assert all(request.endswith(query) for request in server.requests)


def test_a_new_signature_finds_the_cached_shards(tmp_path, local):
    with serving(tmp_path) as server:
        for signature in "ab":
            server.requests.clear()
            list(PackedShardDataset(f"{server.url}/p?sig={signature}", cache=tmp_path / "cache"))
    assert server.requests == ["/p/manifest.json?sig=b"]


def test_missing_and_damaged_files_are_named(tmp_path, local):
    (tmp_path / "p" / "00001.safetensors").unlink()
    with (tmp_path / "p" / "00002.safetensors").open("r+b") as file:
        file.seek(5000)
        file.write(b"damage")
    with serving(tmp_path) as server:
        with pytest.raises(FileNotFoundError, match="is not a pack"):
            PackedShardDataset(f"{server.url}/other")
        packed = PackedShardDataset(f"{server.url}/p")
        with pytest.raises(PackError, match=r"00001\.safetensors: it is missing"):
            packed[10]
        with pytest.raises(PackError, match=r"00002\.safetensors: batch 20 fails"):
            packed[20]


def test_workers_open_their_own_connections(tmp_path, local):
    with serving(tmp_path) as server:
        packed = PackedShardDataset(f"{server.url}/p")
        packed[0]
        assert_same(list(DataLoader(packed, batch_size=None, num_workers=2)), list(local))


def test_other_protocols(tmp_path):
    local = pack(TensorDataset(torch.rand(96, 2**13)), tmp_path / "p", 2, batches_per_shard=2)
    zipped, tarred = (shutil.make_archive(tmp_path / "a", k, tmp_path, "p") for k in ("zip", "tar"))
    for url in ((tmp_path / "p").as_uri(), f"zip://p::{zipped}", f"tar://p::{tarred}"):
        for mode in ("fixed", "reordered"):
            assert_same(list(PackedShardDataset(url).loader(mode)), list(local.loader(mode)))


@pytest.mark.parametrize("kind", ["simplecache", "filecache"])
def test_fsspecs_caches_with_late_replies(tmp_path, local, s3, monkeypatch, kind):
    # `_REMOTE_WINDOW_BYTES` is how much of a shard a thread reads at a time. It is made smaller
    # than a shard, so that several threads ask for parts of the same shard.
    monkeypatch.setattr(batches, "_REMOTE_WINDOW_BYTES", 20_000)
    url, late = s3.upload(tmp_path / "p"), itertools.cycle([0, 0.05])
    s3.on_request = lambda: time.sleep(next(late))
    options = {"s3": s3.options, kind: {"cache_storage": str(tmp_path / "cache")}}
    assert_same(list(PackedShardDataset(f"{kind}::{url}", storage_options=options)), list(local))
    # Each shard was fetched once, so no download overwrote another.
    assert len(s3.shard_requests()) == 3


def test_a_refusal_is_reported_at_once(tmp_path, local, s3):
    with serving(tmp_path, itertools.repeat("forbidden")) as server:
        with pytest.raises(PackError, match=r"403.*Check the credentials"):
            PackedShardDataset(f"{server.url}/p")
        assert len(server.requests) == 1
    packed = PackedShardDataset(s3.upload(tmp_path / "p"), storage_options=s3.options)
    s3.on_request = lambda: (403, "AccessDenied")
    with pytest.raises(PackError, match=r"00000\.safetensors.*AccessDenied.*Check the credentials"):
        packed[0]
    assert len(s3.shard_requests()) == 1


def test_a_misspelt_option_is_reported_at_once(tmp_path, local, s3):
    url = s3.upload(tmp_path / "p")
    with serving(tmp_path) as server:
        for place, options in ((url, s3.options), (f"{server.url}/p", {})):
            with pytest.raises(PackError, match=r"read \(TypeError.*secrte.*in storage_options"):
                PackedShardDataset(place, storage_options={**options, "secrte": "x"})


@pytest.mark.parametrize("error", [(500, "InternalError"), (503, "SlowDown")])
def test_s3_is_tried_five_times_in_all(tmp_path, local, s3, error):
    packed = PackedShardDataset(s3.upload(tmp_path / "p"), storage_options=s3.options)
    s3.on_request = lambda: error
    with pytest.raises(PackError, match="after 5 tries"):
        packed[0]
    assert len(s3.shard_requests()) == 5


COLLECTED_ON_FSSPECS_THREAD = """
import gc, sys, threading, time
from fsspec.asyn import get_loop
from fmgd_torch import PackedShardDataset

gc.disable()
cycle = [iter(PackedShardDataset(sys.argv[1]))]
cycle.append(cycle)
next(cycle[0])
del cycle
done = threading.Event()
get_loop().call_soon_threadsafe(lambda: (gc.collect(), done.set()))
assert done.wait(30)
while any(thread.name.startswith("fmgd") for thread in threading.enumerate()):
    time.sleep(0.01)
"""


def test_an_unfinished_iterator_may_be_collected_on_any_thread(tmp_path):
    pack(range(40), tmp_path / "p", 2, batches_per_shard=1)
    with serving(tmp_path, latency=0.2) as server:
        command = [sys.executable, "-c", COLLECTED_ON_FSSPECS_THREAD, f"{server.url}/p"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
