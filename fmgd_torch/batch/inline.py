"""A batch that carries its own structure, so that unlike batches can share a shard.

It is two fields: JSON text with the structure and the shapes, and the values' bytes end to end.
"""

import json
import math
from collections.abc import Sequence

import numpy as np

from fmgd_torch.batch.fields import NUMPY_DTYPES, TEXT_DTYPES, Array, Node, encode_text

INLINE: Node = {
    "type": "inline",
    "children": [{"type": "scalar", "dtype": "str"}, {"type": "array", "dtype": "uint8"}],
}


def inline_fields(structure: Node, fields: list[Array]) -> list[Array]:
    layout = {"structure": structure, "shapes": [values.shape for values in fields]}
    pieces = [np.empty(0, np.uint8)]
    for values in fields:
        if values.dtype == object:
            texts = [encode_text(text) for text in values.flat]
            pieces.append(np.array([len(text) for text in texts], np.int64).view(np.uint8))
            pieces.append(np.frombuffer(b"".join(texts), np.uint8))
        else:
            pieces.append(np.ascontiguousarray(values).reshape(-1).view(np.uint8))
    return [np.array(json.dumps(layout, separators=(",", ":")), object), np.concatenate(pieces)]


def split_fields(data: Array, dtypes: list[str], shapes: list[Sequence[int]]) -> list[Array]:
    """The fields in an inline batch's bytes, each in aligned memory of its own."""
    position = 0

    def take(nbytes: int) -> Array:
        nonlocal position
        if not 0 <= nbytes <= len(data) - position:
            raise ValueError("its shapes need more bytes than it has")
        position += nbytes
        return data[position - nbytes : position].copy()

    fields = []
    for dtype, shape in zip(dtypes, shapes, strict=True):
        count = math.prod(shape)
        if dtype in TEXT_DTYPES:
            lengths = take(8 * count).view(np.int64).tolist()
            texts = [take(length).tobytes() for length in lengths]
            items = (
                [text.decode(errors="surrogatepass") for text in texts] if dtype == "str" else texts
            )
            values = np.array(items, object)
        else:
            values = take(count * NUMPY_DTYPES[dtype].itemsize).view(NUMPY_DTYPES[dtype])
        fields.append(values.reshape(shape))
    if position != len(data):
        raise ValueError("its shapes do not match its bytes")
    return fields
