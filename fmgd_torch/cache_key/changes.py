"""Comparing two fingerprints of a source, and saying what has changed."""

from collections.abc import Mapping
from typing import Any

from fmgd_torch.cache_key.fingerprint import fingerprint_all
from fmgd_torch.cache_key.named_files import FILES
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.utils.seeding import fork_rng


def holders_of(source: Any) -> dict[str, Any]:
    if isinstance(source, BatchMaker):  # A method of the dataset says first what it alters there.
        return {"collate_fn": source.collate_fn, "dataset": source.dataset}
    return {"source": source}


def trial_batches(
    maker: BatchMaker, indices: list[Any], holders: dict[str, Any], quick: bool = False
) -> tuple[list[Any], list[str]]:
    """These batches, each under the same seed, and what making them altered in `holders`."""
    before, batches = fingerprint_all(holders, quick=quick), []
    for keys in indices:
        with fork_rng(0):
            batches.append(maker.batch(keys))
    return batches, changed_paths(before, fingerprint_all(holders, quick=quick))


def changed_paths(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return [path for path in {**now, **before} if before.get(path) != now.get(path)]


def describe_changes(paths: list[str], before: Mapping[str, str], now: Mapping[str, str]) -> str:
    """The nearest causes first, and not what follows from them."""
    causes: dict[str, str] = {}
    for path in sorted(paths, key=lambda path: not (path in before and path in now)):
        name = (
            path.removeprefix("type(").removeprefix("len(").removesuffix(")" * (" (" not in path))
        )
        name = name.partition(" (")[0].partition("[]")[0].removesuffix("'s code")
        if any(name.startswith(cause) for cause in causes):
            continue
        old, new = before.get(path, "#"), now.get(path, "#")
        if path.endswith(FILES):
            causes[name] = f"the files of {name} have changed"
        elif "#" in (old[0], new[0]):
            causes[name] = f"{name} has changed"
        else:
            causes[name] = f"{path} was {old} and is now {new}"
    return "; ".join(list(causes.values())[:2])
