"""Deciding whether a pack made earlier can be used again."""

import json
from typing import Any

from fmgd_torch.files import StrPath
from fmgd_torch.packs.format.errors import PackError
from fmgd_torch.packs.reading.dataset import PackedShardDataset


def holds(path: StrPath, source: dict[str, Any]) -> bool:
    """Whether there is a whole pack at `path` whose `metadata["source"]` is `source`."""
    try:
        return PackedShardDataset(path).metadata.get("source") == json.loads(json.dumps(source))
    except (FileNotFoundError, PackError):
        return False
