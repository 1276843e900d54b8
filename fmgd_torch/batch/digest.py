"""Digests of batches and of settings."""

import json
from typing import Any

from xxhash import xxh3_128

from fmgd_torch.batch.snapshot import form_and_fields


def digest(batch: Any) -> str:
    """Return a 128-bit hash of a batch's form and values."""
    return json_digest(field_digests(batch))


def field_digests(batch: Any) -> list[str]:
    """Return a digest of the batch's form, followed by an exact digest of each of its fields."""
    form, fields, _ = form_and_fields(batch)
    digests = [xxh3_128(repr(form).encode()).hexdigest()]
    for values in fields:
        data = ascii(values.tolist()).encode() if values.dtype == object else values.tobytes()
        digests.append(f"{xxh3_128(data).hexdigest()}{values.shape}")
    return digests


def json_digest(content: Any) -> str:
    return xxh3_128(json.dumps(content, sort_keys=True).encode()).hexdigest()
