"""What one run has recorded: a checkpoint's contents apart from the trainer's state."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fmgd_torch.comparing.clock import Clock
from fmgd_torch.comparing.measures import has_diverged
from fmgd_torch.comparing.records import Row

# A run is identified by its method's name and its replication's number.
RunKey = tuple[str, int]


@dataclass
class History:
    """One run's curves and clock.

    Attributes:
        steps: How many steps its finished epochs took. Release 0.3.0 did not count them.
        untrained: The finite measures of its model before training.
        is_legacy: Whether release 0.3.0 or an earlier one began it. See `from_loader`.
        settings: The settings of the `compare` call that saved the run.
        probe: What that call computed before it trained. See `edits.py`.
    """

    rows: list[Row] = field(default_factory=list)
    step_rows: list[Row] = field(default_factory=list)
    steps: int | None = 0
    clock: Clock = field(default_factory=Clock)
    untrained: Row | None = None
    is_legacy: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    probe: dict[str, Any] | None = None

    @classmethod
    def from_checkpoint(cls, state: Mapping[str, Any]) -> "History":
        return cls(
            rows=state["rows"],
            step_rows=state.get("step_rows", []),
            steps=state.get("steps"),
            clock=Clock(**state.get("clock", {})),
            untrained=state.get("untrained"),
            is_legacy=state.get("is_legacy", True),
            settings=state["settings"],
            probe=state.get("probe"),
        )

    def for_checkpoint(self) -> dict[str, Any]:
        return vars(self) | {"clock": vars(self.clock)}

    @property
    def has_diverged(self) -> bool:
        return bool(self.rows) and has_diverged(self.rows[-1])

    def is_finished(self, epochs: int) -> bool:
        return len(self.rows) == epochs or self.has_diverged
