"""The photo files in a folder or a zip, behind one interface."""

import copy
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import filterfalse
from pathlib import Path, PurePosixPath
from typing import Any

import xxhash

from fmgd_torch.utils.checks import quoted, read_limited

MAX_FILE_BYTES = 512 * 2**20
_MAX_NAME_CHARACTERS = 4096
# Files with these suffixes count as photos. HEIC and HEIF files are included although they cannot
# be decoded, so that a folder of phone photos is still recognised as a class, and the user is told
# that its photos were skipped.
_SUFFIXES = {
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".png", ".apng", ".bmp", ".gif", ".webp", ".avif"),
    *(".tif", ".tiff", ".ppm", ".pgm", ".pbm", ".pnm", ".heic", ".heif"),
}
# These suffixes belong to cameras' raw files, image editors' files and rarer formats, none of which
# is decoded. Such files are reported as skipped, and a folder that holds only them is not a class.
_OTHER_SUFFIXES = {
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dng", ".erf", ".iiq", ".kdc", ".mrw", ".nef"),
    *(".nrw", ".orf", ".pef", ".raf", ".raw", ".rw2", ".rwl", ".sr2", ".srf", ".srw", ".x3f"),
    *(".psd", ".psb", ".xcf", ".kra", ".ora", ".svg", ".eps", ".emf", ".wmf", ".ico", ".icns"),
    *(".jp2", ".j2k", ".j2c", ".jpc", ".jpf", ".jpx", ".jxl", ".jxr", ".jif", ".jfi", ".pjpeg"),
    *(".hif", ".avifs", ".exr", ".hdr", ".pfm", ".pam", ".tga", ".pcx", ".pcd", ".qoi", ".dds"),
    *(".dib", ".sgi", ".rgb", ".ras", ".xbm", ".xpm", ".dcm", ".dicom", ".fits", ".svs"),
}
_ARCHIVE = re.compile(
    r".*\.(zip|tar(\.(gz|bz2|xz|zst|lz4|lzma))?|tgz|tbz2?|txz|rar|7z)(\.\d+)?", re.I | re.S
)


class PhotoArchive:
    """A folder or zip of photos. File names are relative and use `/`, so both list the same."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._is_folder = path.is_dir()
        self._zips: dict[int, zipfile.ZipFile] = {}
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist. Give a folder or a zip of photos.")

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_zips": {}}

    def scan(self) -> tuple[list[str], str, list[str]]:
        """The photos' names, a fingerprint that changes when any does, and other files' names."""
        entries = sorted(self._folder_entries() if self._is_folder else self._zip_entries())
        photos = [entry for entry in entries if not is_other_format(entry[0])]
        fingerprint = xxhash.xxh3_128_hexdigest(ascii(photos).encode())
        names = [name for name, *_ in entries]
        return list(filter(_is_photo, names)), fingerprint, list(filterfalse(_is_photo, names))

    def read(self, name: str) -> bytes:
        """Return a file's bytes, or raise ValueError with the cause."""
        try:
            if self._is_folder:
                return read_limited(self.path / name, MAX_FILE_BYTES)
            member = self._zip().NameToInfo.get(name) or self._zip().getinfo(
                name.replace("/", "\\")
            )
            _check_size(max(member.file_size, member.compress_size))
            if member.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
                return _unpack(self._zip(), member)
            with self._zip().open(member) as file:
                # The read has a limit, in case the zip declares a smaller size than the true one.
                return file.read(member.file_size + 1)
        except MemoryError:
            # Converting this to a ValueError would get a good file skipped as unreadable.
            raise
        except Exception as error:  # zipfile and its codecs raise many types.
            raise ValueError(getattr(error, "strerror", None) or str(error)) from error

    def close(self) -> None:
        while self._zips:
            self._zips.popitem()[1].close()

    def _zip(self) -> zipfile.ZipFile:
        # Each process opens the zip itself, as forked workers would share one file position.
        if os.getpid() not in self._zips:
            try:
                self._zips[os.getpid()] = zipfile.ZipFile(self.path)
            except zipfile.BadZipFile as error:
                raise ValueError(f"{self.path} {_why_no_zip(self.path)}") from error
        return self._zips[os.getpid()]

    def _zip_entries(self) -> Iterator[tuple[str, int, int]]:
        for member in self._zip().infolist():
            name = member.filename.replace("\\", "/")
            if len(name) > _MAX_NAME_CHARACTERS:
                raise ValueError(
                    f"{self.path}: the name {quoted(name)} is over the limit of "
                    f"{_MAX_NAME_CHARACTERS:,} characters. Rename that file."
                )
            if not member.is_dir() and not any(map(_is_junk, PurePosixPath(name).parts)):
                yield name, member.file_size, member.CRC

    def _folder_entries(self, *parts: str) -> Iterator[tuple[str, int, int]]:
        folder = self.path.joinpath(*parts)
        for entry in list(os.scandir(folder)):
            name = "/".join([*parts, entry.name])
            if entry.is_dir():
                loops = entry.is_symlink() and folder.resolve().is_relative_to(
                    Path(entry).resolve()
                )
                if not _is_junk(entry.name) and not loops:
                    yield from self._folder_entries(*parts, entry.name)
            elif not _is_junk(entry.name):
                status = entry.stat(follow_symlinks=entry.is_file())
                yield name, status.st_size, status.st_mtime_ns


def is_other_format(name: str) -> bool:
    return PurePosixPath(name).suffix.lower() not in _SUFFIXES


def is_archive(name: str) -> bool:
    return bool(_ARCHIVE.fullmatch(name))


def _unpack(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Read a bzip2 or LZMA member, which `zipfile` would unpack far beyond its declared size."""
    raw: Any = copy.copy(member)
    raw.compress_type, raw.file_size, raw.CRC = zipfile.ZIP_STORED, member.compress_size, None
    packed, size = archive.read(raw), member.file_size
    # Some builds of Python lack `bz2` or `lzma`, so each is imported only when it is needed.
    if member.compress_type == zipfile.ZIP_BZIP2:
        import bz2

        data = bz2.BZ2Decompressor().decompress(packed, size + 1)
    else:
        import lzma

        # A zip member's LZMA header ends with five bytes of settings. The .lzma format expects
        # those, followed by an eight-byte size, in which all ones mean "unknown".
        stream = packed[4:9] + b"\xff" * 8 + packed[9:]
        data = lzma.LZMADecompressor(lzma.FORMAT_ALONE).decompress(stream, size + 1)
    if zlib.crc32(data[:size]) == member.CRC:
        return data[:size]
    if len(data) > size:
        raise ValueError(f"it is over the limit of {size:,} bytes that the zip declares for it")
    raise ValueError("it fails its checksum")


def _why_no_zip(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(2)
    if start == b"PK" or not start:
        return "is not a whole zip. If it is a download, it may be cut short: fetch it again."
    if start.startswith(b"<"):
        return "is a web page, not a zip. The site may want you to sign in before you download."
    return (
        "is neither a folder nor a zip. If it is another kind of archive, unpack it first. Then "
        "give the folder of photos."
    )


def _is_junk(part: str) -> bool:
    return part.startswith(".") or part.upper() in ("__MACOSX", "@EADIR")


def _is_photo(name: str) -> bool:
    suffix = PurePosixPath(name).suffix.lower()
    return suffix in _SUFFIXES or suffix in _OTHER_SUFFIXES


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(f"its {size:,} bytes are over the limit of {MAX_FILE_BYTES:,}")
