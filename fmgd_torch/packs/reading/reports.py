"""What `fmgd inspect` and `fmgd verify` say of a pack."""

import json
import textwrap

from tqdm.auto import tqdm

from fmgd_torch.packs.format.errors import PackError
from fmgd_torch.packs.format.manifest import VERSION
from fmgd_torch.packs.format.structure import Node
from fmgd_torch.packs.reading.contents import Contents
from fmgd_torch.packs.reading.storage import open_store


def describe(path: str) -> str:
    contents = Contents(open_store(path))
    shard = contents.shard(0)
    shapes = iter(shard.shapes(0))

    def outline(node: Node) -> str:
        if "dtype" in node:
            return f"{node['dtype']}{list(next(shapes))}"
        children = [outline(child) for child in node.get("children", ())]
        if "keys" in node:
            pairs = zip(node["keys"], children, strict=True)
            return "{" + ", ".join(f"{key!r}: {child}" for key, child in pairs) + "}"
        return "None" if node["type"] == "none" else f"({', '.join(children)})"

    facts = {
        "format version": VERSION,
        "samples": contents.partition.size,
        "batches": f"{len(contents.partition)}, with {contents.partition.describe()}",
        "shards": f"{len(contents.manifest.shards)}, {contents.nbytes / 1e6:,.1f} MB in all",
        "first batch": outline(shard.structure),
        "sample axis": "yes" if contents.manifest.sample_axis else "no",
        **{key: json.dumps(value) for key, value in contents.manifest.metadata.items()},
    }
    return "\n".join(
        f"{name:<15} {textwrap.shorten(str(fact), 200, placeholder=' ...')}"
        for name, fact in facts.items()
    )


def verify(path: str, *, progress: bool = True) -> str:
    """Check every byte. The error names every damaged shard, not only the first."""
    contents = Contents(open_store(path))
    shards = contents.manifest.shards
    faults = []
    for number in tqdm(range(len(shards)), "Verifying", unit="shard", disable=not progress):
        try:
            contents.shard(number).check()
        except PackError as error:
            faults.append(str(error))
    if faults:
        raise PackError("\n".join([f"{len(faults)} of {len(shards)} shards are damaged.", *faults]))
    return f"{path} is whole: {len(contents.partition)} batches in {len(shards)} shard(s)."
