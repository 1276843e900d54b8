"""Reading a pack's files from any fsspec URL."""

import os
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache
from json import JSONDecodeError
from typing import Any, TypeVar

import numpy as np

from fmgd_torch.batch.fields import Array
from fmgd_torch.errors import PackError
from fmgd_torch.packs.format.manifest import MANIFEST_NAME, Manifest, ShardEntry, decode_manifest
from fmgd_torch.packs.reading.local import missing, no_pack

T = TypeVar("T")

RETRY_PAUSES = (0.05, 0.2, 0.8, 3.2)
_KEPT_BYTES = 64 * 2**20
_WRONG_OPTIONS = {"TypeError", "ImportError", "NotImplementedError", "ParamValidationError"}
_NOT_ALLOWED = {"PermissionError", "NoCredentialsError", "PartialCredentialsError"}


class RemoteFolder:
    """Range requests, each tried a few times."""

    def __init__(self, url: str, storage_options: dict[str, Any]) -> None:
        self.location = url.rstrip("/")
        self._storage_options = storage_options
        self._connections: dict[int, _Connection] = {}
        self._kept_bytes = 0

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_connections": {}, "_kept_bytes": 0}

    def read_manifest(self) -> Manifest:
        name = f"{self.location}/{MANIFEST_NAME}"

        def attempt() -> Manifest:
            return decode_manifest(self._fetch(MANIFEST_NAME), name, self._read_index)

        try:
            return self._retrying(MANIFEST_NAME, attempt)
        except FileNotFoundError as error:
            raise no_pack(name, self.location) from error

    def open(self, shard: ShardEntry) -> "RemoteFile":
        return RemoteFile(self, shard.file, shard.bytes)

    def read_some(self, file: "RemoteFile", start: int, stop: int) -> bytes:
        """The start of a range, or all of it."""

        def attempt() -> bytes:
            reply = self._fetch(file.file, start=start, end=stop)
            if len(reply) == file.size:  # The server ignores ranges.
                return reply[start:stop]
            if not 0 < len(reply) <= stop - start:
                raise OSError(f"asked for {stop - start:,} bytes and got {len(reply):,}")
            return reply

        try:
            return self._retrying(file.file, attempt)
        except FileNotFoundError as error:
            raise missing(file.name) from error

    def may_keep(self, nbytes: int) -> bool:
        """Whether this much more may stay in memory, to save requests."""
        self._kept_bytes += nbytes
        return self._kept_bytes <= _KEPT_BYTES

    def _read_index(self, file: str, size: int) -> bytes:
        return RemoteFile(self, file, size).read(0, size).tobytes()

    def _fetch(self, file: str, **span: int) -> bytes:
        connection = self._connection()
        with connection.turn:
            return connection.filesystem.cat_file(f"{connection.root}/{file}", **span)

    def _connection(self) -> "_Connection":
        if os.getpid() not in self._connections:  # A connection does not survive a fork.
            self._connections.setdefault(
                os.getpid(), _connect(self.location, self._storage_options)
            )
        return self._connections[os.getpid()]

    def _retrying(self, file: str, attempt: Callable[[], T]) -> T:
        self._connection()  # A wrong protocol is not worth retrying.
        pauses = list(RETRY_PAUSES)
        while True:
            try:
                return attempt()
            except FileNotFoundError:
                raise
            except Exception as error:  # Each fsspec backend has errors of its own.
                # Of the faults in a manifest, only JSON that breaks off can be a short reply.
                cut = isinstance(error.__cause__, JSONDecodeError)
                if isinstance(error, PackError) and not (cut and pauses):
                    raise
                failed = f"{self.location}/{file} cannot be read"
                cause = f"({type(error).__name__}: {error})"
                if remedy := _remedy_if_lasting(error):
                    raise PackError(f"{failed} {cause}. {remedy}") from error
                if not pauses:
                    raise PackError(
                        f"{failed} after {len(RETRY_PAUSES) + 1} tries {cause}. "
                        "Check the server, the connection and the file."
                    ) from error
                time.sleep(pauses.pop(0))


class RemoteFile:
    gap_bytes = 2**17  # Fetching past this much costs less than another request.
    run_bytes = 8 * 2**20

    def __init__(self, store: RemoteFolder, file: str, size: int) -> None:
        self._store, self.file, self.size = store, file, size
        self.name = f"{store.location}/{file}"

    def read(self, start: int, stop: int) -> Array:
        data = np.empty(stop - start, np.uint8)
        filled = 0
        while filled < len(data):  # After a short reply, ask for the rest.
            reply = self._store.read_some(self, start + filled, stop)
            data[filled : filled + len(reply)] = np.frombuffer(reply, np.uint8)
            filled += len(reply)
        return data

    def is_worth_keeping(self, nbytes: int) -> bool:
        """Whether to fetch a tensor of this size once, not with every batch. Labels are so."""
        return nbytes <= min(self.size // 8, 4 * 2**20) and self._store.may_keep(nbytes)


@dataclass(frozen=True)
class _Connection:
    filesystem: Any
    root: str
    turn: AbstractContextManager[Any]


def _connect(url: str, options: dict[str, Any]) -> _Connection:
    from fsspec.core import url_to_fs

    protocol = url.partition("://")[0]
    is_s3 = protocol in ("s3", "s3a")
    own_retries = is_s3 and "retries" not in options.get("config_kwargs", {})
    if own_retries:  # Or else the tries of botocore, of s3fs and our own would multiply.
        config = {**options.get("config_kwargs", {}), "retries": {"total_max_attempts": 1}}
        options = {**options, "config_kwargs": config}
    filesystem, root = url_to_fs(url, **options)
    if own_retries:
        filesystem.retries = 1
    # Archives have one file position, caches one download for each file, and FTP one socket.
    takes_threads = "::" not in url and (
        type(filesystem).async_impl or protocol in ("file", "hf", "hdfs")
    )
    return _Connection(filesystem, root, nullcontext() if takes_threads else _lock(os.getpid()))


@cache
def _lock(process: int) -> AbstractContextManager[Any]:
    """One for all packs, because fsspec shares its filesystems among those who ask."""
    return threading.Lock()


def _remedy_if_lasting(error: BaseException) -> str | None:
    """What to do about an error that another try would not mend."""
    kinds = {kind.__name__ for kind in type(error).__mro__}
    status = _status(error)
    if status in (408, 425, 429) or "RequestTimeout" in str(error.__cause__):
        return None
    if kinds & _NOT_ALLOWED or status in (401, 403):
        return "Check the credentials in storage_options, and that they may read this pack."
    if status == 416:
        return "The file is shorter than the manifest says. Upload the pack again."
    if kinds & _WRONG_OPTIONS or 400 <= status < 500:
        return "Check the URL and the names and values in storage_options."
    return None


def _status(error: BaseException) -> int:
    """The HTTP status in an error of aiohttp, gcsfs, requests, Azure or botocore, or else 0."""
    response = getattr(error, "response", getattr(error.__cause__, "response", None))
    if isinstance(response, dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    places = (error, "status"), (response, "status_code"), (error, "code")
    found = (getattr(holder, name, None) for holder, name in places)
    return next((status for status in found if isinstance(status, int)), 0)
