"""The shards of an unfinished pack.

Each is named after its first batch, and gets a *receipt* once it is whole on disk. The receipts
are all that a later run, or another rank, needs to know what has been done.
"""

import json
import math
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from fmgd_torch.batch.flattener import Flattener
from fmgd_torch.batch.size import count_samples
from fmgd_torch.batch.structure import Array, Node, flatten
from fmgd_torch.errors import PackError
from fmgd_torch.packs.format.manifest import MAX_SHARD_BATCHES, ShardEntry
from fmgd_torch.packs.format.shard import ShardWriter
from fmgd_torch.packs.reading.local import LocalFolder
from fmgd_torch.packs.reading.shard import Shard
from fmgd_torch.packs.writing.staging import Stage
from fmgd_torch.utils.background import submit
from fmgd_torch.utils.files import remedy_for_writing

SHARD_BYTES = 32 * 2**20


@dataclass(frozen=True)
class Receipt:
    first: int
    entry: ShardEntry
    findings: dict[str, Any]
    """What the writer's `Flattener` had learnt by then."""
    counts: list[int]
    """The number of samples in each batch."""

    @property
    def batches(self) -> range:
        return range(self.first, self.first + self.entry.batches)

    def open(self, stage: Stage) -> Shard:
        return Shard(LocalFolder(stage.folder).open(self.entry), self.entry, self.first)


@dataclass(frozen=True)
class JoinedBatches:
    """Batches that are lists of tensors, end to end."""

    columns: list[Tensor]
    lengths: list[int]


def whole_shards(stage: Stage, *, verify: bool) -> list[Receipt]:
    """The receipts of the sound shards, in order. Without `verify`, only headers are checked."""
    receipts = filter(None, (_sound(path, stage, verify) for path in stage.receipts.glob("*.json")))
    found: list[Receipt] = []
    for receipt in sorted(receipts, key=lambda receipt: receipt.first):
        if not found or found[-1].batches.stop <= receipt.first:
            found.append(receipt)
    return found


def keep_only(stage: Stage, receipts: list[Receipt]) -> None:
    """Remove the other shards, which are cut short or of no use."""
    wanted = {stage.receipt_path(receipt.first) for receipt in receipts}
    wanted |= {stage.folder / receipt.entry.file for receipt in receipts}
    for path in [*stage.receipts.iterdir(), *stage.folder.iterdir()]:
        if path not in wanted:
            # The file system may keep files of its own here, such as NFS's, that cannot be removed.
            with suppress(OSError):
                path.unlink()


def read_batch(shard: Shard, number: int) -> Any:
    return next(shard.assemble(shard.read_consecutive(number, number + 1)))


def _sound(path: Path, stage: Stage, verify: bool) -> Receipt | None:
    try:
        content = json.loads(path.read_bytes())
        receipt = Receipt(**content | {"entry": ShardEntry(**content["entry"])})
        shard = receipt.open(stage)
        if verify:
            shard.check()
    except (OSError, ValueError, KeyError, TypeError, PackError):
        return None
    return receipt


class ShardSeries:
    """Writes consecutive batches into shards. A thread saves one shard while the next fills.

    A pack whose `total_bytes` are known to be few gets smaller shards, so that this overlap starts
    early and the two shards in memory are used again.
    """

    def __init__(
        self,
        stage: Stage,
        first: int,
        batches_per_shard: int | None,
        total_bytes: int | None = None,
    ) -> None:
        few = total_bytes is not None and total_bytes < 8 * SHARD_BYTES
        self._shard_bytes = SHARD_BYTES // 4 if few else SHARD_BYTES
        self.stop = first
        self.receipts: list[Receipt] = []
        self._stage, self._batches_per_shard = stage, batches_per_shard
        self._filling: ShardWriter | None = None
        self._spare: ShardWriter | None = None
        self._flattener, self._unsaved = Flattener(), 0
        self._counts: list[int] = []
        self._saving: Future[Receipt] | None = None

    def add(self, batch: Any, count: int) -> None:
        """A batch of `count` samples, unless it shows otherwise, or several `JoinedBatches`."""
        if isinstance(batch, JoinedBatches):
            self._add_rows(batch.columns, batch.lengths)
        else:
            structure, fields = self._flattener.flatten(batch, count)
            self._add(structure, fields, self._flattener.count or count_samples(batch) or 1)

    @property
    def nbytes(self) -> int:
        """The size of the shards that are saved, plus that of the one being filled."""
        saved = sum(receipt.entry.bytes for receipt in self.receipts)
        return saved + (self._filling.nbytes if self._filling and self._unsaved else 0)

    def _add_rows(self, columns: list[Tensor], lengths: list[int]) -> None:
        """Like `add` for each piece of these tensors, but alike ones are not looked at again."""
        structure, joined = flatten(columns)
        start, plain_length = 0, None
        for length in lengths:
            if length == plain_length:
                self._add(structure, [values[start : start + length] for values in joined], length)
            else:
                batch = [column[start : start + length] for column in columns]
                stored, fields = self._flattener.flatten(batch, length)
                self._add(stored, fields, length)
                plain_length = length if stored == structure else None
            start += length

    def _add(self, structure: Node, fields: list[Array], count: int) -> None:
        try:
            if self._filling is None or self._filling.structure != structure:
                self._start_saving()
                self._filling = ShardWriter(structure)
            self._filling.add(fields)
            self._counts[self._unsaved :] = [count]
            self.stop, self._unsaved = self.stop + 1, self._unsaved + 1
            if self._is_full(self._filling):
                self._start_saving()
        except BaseException:
            # An error or Ctrl-C may have left half a batch in the shard that is being filled. So
            # that whole shard, which is not on disk yet, is discarded.
            self._forget_unsaved()
            raise

    def flush(self, stop: float = math.inf) -> None:
        """See that the batches before `stop` are on disk."""
        if stop > self.stop - self._unsaved:
            self._start_saving()
        self._wait()

    def abandon(self) -> None:
        """Let the shard that is on its way reach the disk, if it can, and forget the rest."""
        if self._saving is not None:
            wait([self._saving])
        self._forget_unsaved()

    def _forget_unsaved(self) -> None:
        self.stop, self._unsaved = self.stop - self._unsaved, 0
        self._filling = self._spare = None

    def _wait(self) -> None:
        """Let the thread finish. If it failed, this and every later call raise its error."""
        if self._saving is not None:
            self.receipts.append(self._saving.result())
            self._saving = None

    def _is_full(self, shard: ShardWriter) -> bool:
        if self._batches_per_shard is None and shard.nbytes >= self._shard_bytes:
            return True
        return shard.batches in (self._batches_per_shard, MAX_SHARD_BATCHES)

    def _start_saving(self) -> None:
        if not self._unsaved or self._filling is None:
            return
        self._wait()
        full, spare, first = self._filling, self._spare, self.stop - self._unsaved
        counts, self._unsaved, self._spare = self._counts[: self._unsaved], 0, full
        alike = spare is not None and spare.structure == full.structure
        self._filling = spare if alike else None
        thread = ThreadPoolExecutor(1, "fmgd-writer")
        self._saving = submit(
            thread, _save, self._stage, full, first, self._flattener.findings(), counts
        )
        thread.shutdown(wait=False)


def _save(
    stage: Stage, shard: ShardWriter, first: int, findings: dict[str, Any], counts: list[int]
) -> Receipt:
    path = stage.shard_path(first)
    try:
        receipt = Receipt(first, shard.write(path), findings, counts)
        content = vars(receipt) | {"entry": asdict(receipt.entry)}
        stage.receipt_path(first).write_text(json.dumps(content))
    except OSError as error:
        raise OSError(
            f"{stage.destination / path.name} cannot be written ({error}). "
            f"Nothing was changed. {remedy_for_writing(error)}"
        ) from error
    return receipt
