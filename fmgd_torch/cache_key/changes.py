"""Comparing two fingerprints of a source, and saying what has changed."""

from collections.abc import Callable, Mapping
from typing import Any

from fmgd_torch.cache_key.named_files import FILES
from fmgd_torch.loading.batches import Batch, BatchIndices, BatchMaker
from fmgd_torch.utils.generators import Generators
from fmgd_torch.utils.seeding import Seeds, fork_rng


def holders_of(source: Any) -> dict[str, Any]:
    """Return the objects to fingerprint for a source, by the name at which their paths start."""
    if isinstance(source, BatchMaker):
        # `collate_fn` is fingerprinted first because it may be a method of the dataset that writes
        # to the dataset's attributes, such as a counter. Fingerprinting the method finds those
        # attributes, so that they can then be left out of the dataset's fingerprint.
        return {"collate_fn": source.collate_fn, "dataset": source.dataset}
    return {"source": source}


def trial_batches(
    maker: BatchMaker, indices: list[BatchIndices], fingerprint: Callable[[], dict[str, str]]
) -> tuple[list[Batch], list[str]]:
    """Make the batches of `indices`, each under the same seed.

    Return the batches, and the paths in the `fingerprint` that making them changed. Such a path is
    a counter or a memo, and must not be reported as a change of the data.
    """
    before, batches = fingerprint(), []
    # Only the global random generators are seeded below. Generators that the dataset or
    # `collate_fn` holds keep their state, which is restored afterwards. If they were seeded too,
    # the batches would come out the same even after the user had given them a different seed.
    with Generators(maker.dataset, maker.collate_fn).own_preserved():
        for keys in indices:
            with fork_rng(Seeds.of(0)):
                batches.append(maker.batch(keys))
    return batches, changed_paths(before, fingerprint())


def changed_paths(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """Return the paths that were added, removed or changed between two fingerprints."""
    return [path for path in {**now, **before} if before.get(path) != now.get(path)]


def describe_changes(paths: list[str], before: Mapping[str, str], now: Mapping[str, str]) -> str:
    """Describe at most two of the changed paths for a message, or return "" if there are none.

    Paths that are in both fingerprints come first, because added and removed paths usually follow
    from them. A path inside an object that is already described is skipped.
    """
    causes: dict[str, str] = {}
    for path in sorted(paths, key=lambda path: not (path in before and path in now)):
        # Reduce a path such as `len(dataset.samples)` to the object's name, `dataset.samples`.
        name = (
            path.removeprefix("type(").removeprefix("len(").removesuffix(")" * (" (" not in path))
        )
        name = name.partition(" (")[0].partition("[]")[0].removesuffix("'s code")
        if any(name == cause or name.startswith((f"{cause}.", f"{cause}[")) for cause in causes):
            continue
        old, new = before.get(path, "#"), now.get(path, "#")
        if path.endswith(FILES):
            causes[name] = f"the files of {name} have changed"
        elif "#" in (old[0], new[0]):
            # A value that starts with "#" is a digest, or stands for a missing path. It would mean
            # nothing to the user, so the message leaves out the old and new values.
            causes[name] = f"{name} has changed"
        else:
            causes[name] = f"{path} was {old} and is now {new}"
    return "; ".join(list(causes.values())[:2])
