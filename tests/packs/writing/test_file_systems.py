"""Mount points, litter, locks, files that Windows holds open, and power cuts."""

import errno
import os
from pathlib import Path

import pytest

from fmgd_torch import PackedShardDataset, pack
from fmgd_torch.packs.writing import locking, staging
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


def test_the_last_writer_removes_the_locks_folder_just_as_it_is_found(tmp_path, monkeypatch):
    mkdir, races = os.mkdir, [FileExistsError(errno.EEXIST, "File exists")]

    def racing(path, *arguments, **options):
        if Path(path).name == ".p.partial" and races:
            raise races.pop()
        mkdir(path, *arguments, **options)

    monkeypatch.setattr(os, "mkdir", racing)
    pack(range(8), tmp_path / "p", 4, progress=False)
    assert (races, names(tmp_path)) == ([], ["p"])


def test_a_file_in_place_of_the_locks_folder_is_not_waited_for(tmp_path):
    (tmp_path / "folder").touch()
    with pytest.raises(FileExistsError, match=r"File exists|already exists"):
        locking.acquire(tmp_path / "folder/lock", tmp_path / "p", patience=1)


def refuse(monkeypatch, is_open):
    """As on Windows, an open file cannot be renamed, replaced or deleted."""

    def refusing(action):
        def checked(*paths, **options):
            if any(is_open(Path(path)) for path in paths):
                raise PermissionError(errno.EACCES, "Access is denied")
            return action(*paths, **options)

        return checked

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))


@pytest.mark.parametrize("size", [8, 12])
def test_a_pack_is_replaced_while_windows_holds_its_shard(tmp_path, monkeypatch, size):
    pack(range(8), tmp_path / "p", 4, progress=False)
    with monkeypatch.context() as patch:
        refuse(patch, (tmp_path / "p/00000.safetensors").__eq__)
        pack(range(size), tmp_path / "p", 4, overwrite=True, progress=False)
    assert (values(tmp_path / "p"), names(tmp_path)) == (list(range(size)), ["p"])
    pack(range(16), tmp_path / "p", 4, overwrite=True, progress=False)
    assert len(names(tmp_path / "p")) == 2


def test_a_packer_waits_for_what_windows_holds_for_a_moment(tmp_path, monkeypatch):
    held = {"p", "manifest.json"}

    def is_open_once(path):
        was_held = path.name in held
        held.discard(path.name)
        return was_held

    refuse(monkeypatch, is_open_once)
    for size in (8, 12):
        pack(range(size), tmp_path / "p", 4, overwrite=True, progress=False)
        assert values(tmp_path / "p") == list(range(size))
    assert not held
