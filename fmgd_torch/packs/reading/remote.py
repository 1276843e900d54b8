"""Reading a pack's files from any fsspec URL."""

import os
import re
import sys
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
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
_SILENT_SECONDS = 20  # An HTTP request fails when the server has sent nothing for this long.
_LONGEST_PAUSE = 120  # A server's Retry-After header is obeyed up to this many seconds.
_KEPT_BYTES = 64 * 2**20
_HTTP = re.compile(r"(?:^|::)(https?)://")
_WRONG_OPTIONS = {"TypeError", "ImportError", "NotImplementedError", "ParamValidationError"}
_NOT_ALLOWED = {"PermissionError", "NoCredentialsError", "PartialCredentialsError"}


class RemoteFolder:
    """Range requests, each tried a few times."""

    def __init__(self, url: str, storage_options: dict[str, Any]) -> None:
        # `location` names the pack in messages and determines its cache folder. It leaves out the
        # URL's query, which is often a signature that expires and is then replaced by another.
        self._url, self.location = url, _split_query(url)[0]
        self._storage_options = storage_options
        self._has_told_of_waiting = False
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
        """Return the bytes of a range, or only their beginning if the server's reply is short."""

        def attempt() -> bytes:
            reply = self._fetch(file.file, start=start, end=stop)
            if len(reply) == file.size:  # The server ignored the range, and sent the whole file.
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
            path = f"{connection.root}/{file}{connection.query}"
            return connection.filesystem.cat_file(path, **span)

    def _connection(self) -> "_Connection":
        if os.getpid() not in self._connections:  # A connection does not survive a fork.
            self._connections.setdefault(os.getpid(), _connect(self._url, self._storage_options))
        return self._connections[os.getpid()]

    def _retrying(self, file: str, attempt: Callable[[], T]) -> T:
        # Connecting comes before the loop, because an unknown protocol is not worth retrying.
        self._connection()
        pauses = list(RETRY_PAUSES)
        while True:
            try:
                return attempt()
            except FileNotFoundError:
                raise
            except Exception as error:  # Each fsspec backend has errors of its own.
                # A manifest whose JSON is cut off may be a truncated reply, so it is retried. No
                # other PackError is.
                cut = isinstance(error.__cause__, JSONDecodeError)
                if isinstance(error, PackError) and not (cut and pauses):
                    raise
                failed = f"{self.location}/{file} cannot be read"
                timed_out = isinstance(error, TimeoutError)
                cause = "(it timed out)" if timed_out else f"({type(error).__name__}: {error})"
                if remedy := _remedy_if_lasting(error):
                    raise PackError(f"{failed} {cause}. {remedy}") from error
                if not pauses:
                    raise PackError(
                        f"{failed} after {len(RETRY_PAUSES) + 1} tries {cause}. "
                        "Check the server, the connection and the file."
                    ) from error
                asked = min(_retry_after(error), _LONGEST_PAUSE)
                if (timed_out or asked > 1) and not self._has_told_of_waiting:
                    self._has_told_of_waiting = True
                    print(f"Waiting for the server of {self.location}.", file=sys.stderr)
                time.sleep(max(pauses.pop(0), asked))


class RemoteFile:
    gap_bytes = 2**17  # Fetching through a gap of up to this size costs less than another request.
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
        """Whether a tensor is small enough, as labels are, to fetch once and keep in memory."""
        return nbytes <= min(self.size // 8, 4 * 2**20) and self._store.may_keep(nbytes)


@dataclass(frozen=True)
class _Connection:
    """One process's fsspec filesystem. A file's name goes between `root` and `query`."""

    filesystem: Any
    root: str
    query: str
    turn: AbstractContextManager[Any]


def _connect(url: str, options: dict[str, Any]) -> _Connection:
    from fsspec.core import url_to_fs

    protocol = url.partition("://")[0]
    is_s3 = protocol in ("s3", "s3a")
    own_retries = is_s3 and "retries" not in options.get("config_kwargs", {})
    # Retries in botocore and s3fs are turned off, because they would multiply with our own.
    if own_retries:
        config = {**options.get("config_kwargs", {}), "retries": {"total_max_attempts": 1}}
        options = {**options, "config_kwargs": config}
    filesystem, root = url_to_fs(url, **_with_http_timeout(url, options))
    if own_retries:
        filesystem.retries = 1
    # Threads take turns, under a lock, on any filesystem that is not known to be thread-safe. For
    # example, threads would share one file position in an archive, one download of each file in a
    # caching filesystem, and one socket in FTP.
    takes_threads = "::" not in url and (
        type(filesystem).async_impl or protocol in ("file", "hf", "hdfs")
    )
    turn = nullcontext() if takes_threads else _lock(os.getpid())
    return _Connection(filesystem, *_split_query(root), turn)


def _split_query(url: str) -> tuple[str, str]:
    """Split a folder's URL before its "?". Only HTTP has queries: elsewhere "?" is in a name."""
    folder, mark, query = url.partition("?") if _HTTP.search(url) else (url, "", "")
    return folder.rstrip("/"), mark + query


def _with_http_timeout(url: str, options: dict[str, Any]) -> dict[str, Any]:
    """Add a timeout for silence, unless the user gave one. aiohttp's own is five minutes."""
    if not (found := _HTTP.search(url)):
        return options
    from aiohttp import ClientTimeout

    # In a chain such as "zip://pack::https://...", each protocol has its options under its name.
    is_nested = found.start() > 0 or found[1] in options
    http = options.get(found[1], {}) if is_nested else options
    if "get_client" not in http:
        timeout = ClientTimeout(connect=_SILENT_SECONDS, sock_read=_SILENT_SECONDS)
        http = {**http, "client_kwargs": {"timeout": timeout, **(http.get("client_kwargs") or {})}}
    return {**options, found[1]: http} if is_nested else http


@cache
def _lock(process: int) -> AbstractContextManager[Any]:
    """Return the process's one lock for all packs, because fsspec shares filesystem objects."""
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


def _retry_after(error: BaseException) -> float:
    """Return the seconds that the server's Retry-After header asks for, or else 0."""
    response = _response(error)
    if isinstance(response, dict):
        headers = response.get("ResponseMetadata", {}).get("HTTPHeaders")
    else:
        headers = getattr(error, "headers", getattr(response, "headers", None))
    text = (headers or {}).get("retry-after", "")
    with suppress(ValueError):  # The header gives either a number of seconds or a date.
        return float(text)
    with suppress(ValueError):
        return parsedate_to_datetime(text).timestamp() - time.time()
    return 0


def _response(error: BaseException) -> Any:
    return getattr(error, "response", getattr(error.__cause__, "response", None))


def _status(error: BaseException) -> int:
    """The HTTP status in an error of aiohttp, gcsfs, requests, Azure or botocore, or else 0."""
    response = _response(error)
    if isinstance(response, dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    places = (error, "status"), (response, "status_code"), (error, "code")
    found = (getattr(holder, name, None) for holder, name in places)
    return next((status for status in found if isinstance(status, int)), 0)
