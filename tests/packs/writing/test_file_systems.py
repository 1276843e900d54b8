"""Mount points, litter, file systems without locks, and power cuts."""

import errno
import os
from pathlib import Path

import pytest

from fmgd_torch import PackedShardDataset, pack
from fmgd_torch.packs.writing import staging
from tests.packs.writing.helpers import names, posix_only, values


@pytest.mark.parametrize("shows_as_one", [False, True])
def test_the_path_is_a_mount_point(tmp_path, monkeypatch, shows_as_one):
    (volume := tmp_path / "volume").mkdir()

    def within_one_file_system(move):
        def checked(source, target):
            if (volume in Path(source).parents) != (volume in Path(target).parents):
                raise OSError(errno.EXDEV, "Invalid cross-device link")
            return move(source, target)

        return checked

    for name in ("replace", "rename"):
        monkeypatch.setattr(os, name, within_one_file_system(getattr(os, name)))
    monkeypatch.setattr(os.path, "ismount", lambda path: shows_as_one and Path(path) == volume)
    for size in (8, 12):
        pack(range(size), volume, 4, overwrite=True, progress=False)
        assert values(volume) == list(range(size))
    assert (names(tmp_path), len(names(volume))) == (["volume"], 2)


def test_litter_in_a_pack_is_ignored(tmp_path):
    pack(range(8), tmp_path / "p", 4, progress=False)
    for name in ("._manifest.json", ".nfs0001", ".DS_Store"):
        (tmp_path / "p" / name).touch()
    pack(range(12), tmp_path / "p", 4, reuse=True, progress=False)
    assert values(tmp_path / "p") == list(range(12))


@posix_only
@pytest.mark.filterwarnings("ignore:flock not supported")
def test_a_file_system_without_flock(tmp_path, monkeypatch):
    import fsspec

    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    pack(range(8), tmp_path / "p", 4, progress=False)
    fsspec.filesystem("memory").put(str(tmp_path / "p"), "/unlocked", recursive=True)
    remote = PackedShardDataset("memory://unlocked", cache=tmp_path / "cache")
    assert sorted(index for batch in remote for index in batch.tolist()) == list(range(8))


def test_old_shards_go_only_after_the_new_manifest_is_on_disk(tmp_path, monkeypatch):
    pack(range(8), tmp_path / "p", 4, progress=False)
    synced = []
    monkeypatch.setattr(
        staging, "_sync_folder", lambda folder: synced.append((names(folder), values(folder)))
    )
    pack(range(12), tmp_path / "p", 4, overwrite=True, progress=False)
    both = ["00000-1.safetensors", "00000.safetensors", "manifest.json"]
    assert synced == [(both, list(range(8))), (both, list(range(12)))]
    assert len(names(tmp_path / "p")) == 2
