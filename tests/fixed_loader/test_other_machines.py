"""The loader runs wherever the stock one does, and leaves nothing behind."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

from fmgd_torch import FixedLoader
from fmgd_torch.installed import is_library_file
from tests.fixed_loader.data import Counted, samples

ROOT = Path(__file__).parents[2]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's namespaces or /proc")

LARGE_PHOTOS = """
import os, sys, time, torch
from fmgd_torch import FixedLoader, cache_info

def crop(photo):
    return photo[:, torch.randint(100, ()) :][:, :8, :8].clone()

class Photos:
    def __init__(self):
        self.transform = crop

    def __len__(self):
        return 32

    def __getitem__(self, index):
        if "slowly" in sys.argv and index == 20:
            print(os.getpid(), flush=True)
            time.sleep(1)
        return self.transform(torch.full((3, 600, 600), index, dtype=torch.uint8))

def two_epochs(path=None, **options):
    source = torch.utils.data.DataLoader(Photos(), 16, num_workers=1, timeout=60, **options)
    loader = FixedLoader(source, path)
    for _ in range(2):
        assert torch.cat(list(loader))[:, 0, 0, 0].tolist() == list(range(32))
    assert "32 samples" in cache_info(loader)

if __name__ == "__main__":
"""


def command(folder, main):
    script = folder / "script.py"
    script.write_text(f"{LARGE_PHOTOS}    {main}\n")
    return [sys.executable, script]


def run(arguments):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])}
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=200, env=environment)
    assert (done.returncode, done.stderr) == (0, "")


@on_linux
def test_samples_need_no_more_shared_memory_than_the_batches(tmp_path):
    small = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=4m none /dev/shm && "$@"', "-"]
    if os.system("unshare -rm mount -t tmpfs none /dev/shm 2>/dev/null"):
        pytest.skip("cannot mount a small /dev/shm")
    run([*small, *command(tmp_path, "two_epochs()")])


def test_workers_share_samples_as_on_windows(tmp_path):
    main = (
        "import fmgd_torch.utils.shared_file as files; files.reduction = object(); "
        "two_epochs(multiprocessing_context='spawn', persistent_workers=True)"
    )
    run(command(tmp_path, main))


@on_linux
def test_workers_start_from_a_fork_server(tmp_path):
    run(command(tmp_path, "two_epochs(multiprocessing_context='forkserver')"))


@on_linux
def test_workers_end_when_a_script_that_writes_a_pack_is_terminated(tmp_path):
    main = f"sys.argv.append('slowly'); two_epochs({str(tmp_path / 'pack')!r})"
    with subprocess.Popen(command(tmp_path, main), stdout=subprocess.PIPE, cwd=ROOT) as script:
        worker = Path(f"/proc/{int(script.stdout.readline())}/cmdline")
        script.send_signal(signal.SIGTERM)
    for _ in range(300):
        if not (worker.exists() and worker.read_bytes()):
            return
        time.sleep(0.1)
    os.kill(int(worker.parent.name), signal.SIGKILL)
    pytest.fail("The worker is still running.")


def test_passes_that_are_kept_until_the_exit_end_quietly(tmp_path):
    main = (
        "loaders = [FixedLoader(torch.utils.data.DataLoader(data, 4, num_workers=workers), path) "
        "for data in (range(40), Photos()) for workers in (0, 1) "
        f"for path in (None, {str(tmp_path)!r} + f'/{{workers}}-{{len(data)}}')]; "
        "kept = list(map(iter, loaders)); list(map(next, kept))"
    )
    run(command(tmp_path, main))


@pytest.mark.parametrize("shift", [0, 100])
def test_a_kept_pass_gives_way_to_the_next_loader_on_its_path(tmp_path, shift):
    kept = iter(FixedLoader(DataLoader(Counted(), 4), tmp_path / "pack"))
    next(kept)
    loader = FixedLoader(DataLoader(Counted(shift=shift), 4), tmp_path / "pack")
    assert samples(loader) == samples(loader) == list(range(shift, shift + 40))


def test_a_library_is_known_by_its_installation(tmp_path, monkeypatch):
    record = tmp_path / "library-1.0.dist-info" / "RECORD"
    record.parent.mkdir()
    record.write_text("library/__init__.py,sha256=0,0\n")
    (tmp_path / "linked").symlink_to(Path(torch.__file__).parent)
    monkeypatch.syspath_prepend(tmp_path)
    libraries = ["library/__init__.py", "linked/__init__.py", ".local/lib/site-packages/other.py"]
    assert all(is_library_file(str(tmp_path / name)) for name in libraries)
    assert is_library_file(os.__file__)
    assert not any(is_library_file(str(tmp_path / name)) for name in ("train.py", "my/data.py"))


def doubled(kind):
    def collate(indices):
        batch = torch.tensor(indices)
        for _ in range(40):
            batch = kind([batch, batch])
        return batch

    return collate


def holding_itself(indices):
    batch = [torch.tensor(indices)]
    batch.append(batch)
    return batch


@pytest.mark.parametrize("collate", [doubled(list), doubled(tuple), holding_itself])
@pytest.mark.parametrize("as_stream", [False, True])
def test_a_batch_may_hold_its_own_parts_again(collate, as_stream):
    source = DataLoader(range(8), 4, collate_fn=collate)
    loader = FixedLoader(iter(source) if as_stream else source, device="cpu")
    seen = []
    for batch in [*loader, *loader]:
        assert batch[1] is (batch if collate is holding_itself else batch[0])
        while not torch.is_tensor(batch):
            batch = batch[0]
        seen += batch.tolist()
    assert seen == 2 * list(range(8))


@pytest.mark.parametrize("collate", [doubled(list), holding_itself])
def test_a_pack_refuses_such_a_batch(tmp_path, collate):
    with pytest.raises((ValueError, TypeError), match=r"pack's limit|contains itself"):
        list(FixedLoader(DataLoader(range(8), 4, collate_fn=collate), tmp_path / "pack"))
