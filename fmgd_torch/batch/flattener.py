"""Flattening a pack's batches in turn, and learning from them where the samples are."""

from typing import Any

from fmgd_torch.batch.inline import INLINE, inline_fields
from fmgd_torch.batch.samples import (
    Axis,
    candidates,
    chosen_axis,
    common_candidates,
    likely_counts,
)
from fmgd_torch.batch.structure import Array, Node, flatten

# A field is one tensor, array or other plain value in a batch. Each field enlarges the shard's
# header and costs a separate read, so a batch with more than `MOST_FIELDS` of them is stored as one
# block of bytes instead (see `INLINE`). The higher limit, `MOST_STACKED_FIELDS`, applies if every
# field has a row for each sample, because separate fields then let a sample be read without the
# rest of its batch.
MOST_FIELDS = 64
MOST_STACKED_FIELDS = 1024


class Flattener:
    """Flattens a pack's batches one after another, and works out their sample axis.

    The structure that it returns changes at most once, to `INLINE`, which can hold any batch.

    Attributes:
        count: The length of the last batch along its sample axis, or None if it has none.
    """

    def __init__(self) -> None:
        self.count: int | None = None
        self._structure: Node | None = None
        self._sizes: set[int | None] = set()
        self._candidates: Any = None
        self._has_data = False
        self._any_inline = False
        self._last_seen: Any = None

    def flatten(self, batch: Any, count: int | None = None) -> tuple[Node, list[Array]]:
        """Return the structure and fields to store. The `count` of samples is guessed if None."""
        structure, fields = flatten(batch)
        self._see(structure, fields, count)
        if self._structure is None:
            most = MOST_STACKED_FIELDS if self.axis == "rows" else MOST_FIELDS
            self._structure = structure if len(fields) <= most else INLINE
        if structure == self._structure:
            return structure, fields
        self._structure, self._any_inline = INLINE, True
        return INLINE, inline_fields(structure, fields)

    def probe(self, batch: Any, count: int) -> None:
        """Learn from a batch that is not stored.

        A batch of another size shows which lengths follow the batch size, and which only matched it
        by chance.
        """
        self._see(*flatten(batch, warn=False), count)

    @property
    def axis(self) -> Axis | None:
        axis = chosen_axis(self._candidates, len(self._sizes) > 1)
        return axis if self._has_data else None

    @property
    def stacked(self) -> bool:
        """Whether every stored field has one row for each sample."""
        return self.axis == "rows" and not self._any_inline

    def findings(self) -> dict[str, Any]:
        """What it has learnt, as JSON, for a writer that continues or joins this one's work."""
        return {
            "sizes": list(self._sizes)[:2],
            "candidates": self._candidates,
            "has_data": self._has_data,
            "any_inline": self._any_inline,
        }

    def merge(self, findings: dict[str, Any]) -> None:
        if findings["sizes"]:
            self._candidates = self._narrowed(findings["candidates"])
            self._sizes.update(findings["sizes"])
        self._has_data |= findings["has_data"]
        self._any_inline |= findings["any_inline"]

    def _see(self, structure: Node, fields: list[Array], count: int | None) -> None:
        self._has_data = self._has_data or any(values.size for values in fields)
        seen = count, [values.shape[:1] for values in fields], structure
        if seen == self._last_seen:
            return
        self._last_seen, self.count, found = seen, None, None
        if self._candidates is not None or not self._sizes:
            for guess in likely_counts(structure, fields) if count is None else [count]:
                if (found := self._narrowed(candidates(structure, fields, guess))) is not None:
                    self.count = guess
                    break
        self._candidates = found
        self._sizes.add(self.count)

    def _narrowed(self, found: Any) -> Any:
        return common_candidates(self._candidates, found) if self._sizes else found
