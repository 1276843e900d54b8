"""Fetching a zip of photos, whole or not at all."""

import shutil
import zipfile
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

from tqdm.auto import tqdm

from fmgd_torch.utils.files import replacing


def download_zip(url: str, path: Path, *, progress: bool = True) -> None:
    """Fetch `url` to `path`, unless something is there already."""
    if path.exists():
        return
    try:
        with replacing(path) as scratch, urlopen(url, timeout=60) as reply:
            size = int(reply.headers.get("Content-Length", 0)) or None
            with (
                scratch.open("wb") as file,
                tqdm.wrapattr(file, "write", size, desc=path.name, disable=not progress) as counted,
            ):
                shutil.copyfileobj(reply, counted)
            if size not in (None, scratch.stat().st_size) or not zipfile.is_zipfile(scratch):
                raise OSError("what arrived is not a whole zip")
    except (OSError, HTTPException) as error:
        if isinstance(error, HTTPError):
            error.close()  # An HTTPError keeps its connection open until it is closed.
        raise OSError(
            f"Downloading {url} to {path} failed ({error}). "
            "Try again, or fetch it yourself and pass it as --data."
        ) from error
