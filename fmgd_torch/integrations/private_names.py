"""The names inside frameworks that this library rests on, though no framework promises them.

A function that is sought on the call stack is simply never found once it is renamed, and training
goes wrong in silence. So when a framework first calls us, we look its names up and warn of those
that are gone. `tests/test_private_names.py` pins the same table.
"""

import inspect
import pkgutil
from collections.abc import Mapping
from functools import cache

from fmgd_torch.warnings import warn

# Each key is a path of the form "module:attribute". Its value lists, separated by spaces, the
# variables, attributes or strings that the code at that path must use.
Names = Mapping[str, str]


def _fabric(root: str) -> Names:
    return {
        f"{root}.fabric:Fabric._requires_distributed_sampler": "",
        f"{root}.plugins.precision.amp:_optimizer_handles_unscaling": "",
        f"{root}.utilities.data:_set_sampler_epoch": "",
        f"{root}.utilities.distributed:_DatasetSamplerWrapper.__init__": "_sampler",
        f"{root}.wrappers:_FabricDataLoader.__iter__": "_set_sampler_epoch",
    }


def _trainer(root: str) -> Names:
    connector = f"{root}.trainer.connectors.data_connector:_DataConnector"
    return {
        f"{root}.loops.fit_loop:_FitLoop.__init__": "epoch_loop epoch_progress",
        f"{root}.loops.progress:_Progress.increment_started": "current started",
        f"{root}.loops.progress:_Progress.increment_ready": "current ready",
        f"{root}.loops.training_epoch_loop:_TrainingEpochLoop.__init__": "batch_progress",
        f"{root}.overrides.distributed:_IndexBatchSamplerWrapper.__init__": "_batch_sampler",
        f"{connector}._requires_distributed_sampler": "",
        f"{root}.utilities.data:_get_dataloader_init_args_and_kwargs": "__dataset",
    }


NAMES: Mapping[str, Names] = {
    "accelerate": {
        "accelerate:Accelerator.prepare_data_loader": (
            "_is_accelerate_prepared _dataloaders device_placement slice_fn_for_dispatch"
        ),
        "accelerate.data_loader:BatchSamplerShard": "",
        "accelerate.data_loader:DataLoaderDispatcher": "",
        "accelerate.data_loader:DataLoaderShard.total_batch_size": "",
        "accelerate.data_loader:DataLoaderStateMixin.begin": "total_batch_size",
        "accelerate.data_loader:SeedableRandomSampler": "",
        "accelerate.data_loader:SkipBatchSampler": "",
        "accelerate.data_loader:skip_first_batches": "num_batches",
        "accelerate.state:GradientState.in_dataloader": "active_dataloader",
    },
    "lightning": {**_fabric("lightning.fabric"), **_trainer("lightning.pytorch")},
    "lightning_fabric": _fabric("lightning_fabric"),
    "pytorch_lightning": {**_fabric("lightning_fabric"), **_trainer("pytorch_lightning")},
    "torchdata": {
        "torchdata.stateful_dataloader:StatefulDataLoader.load_state_dict": "next_iter_state",
        "torchdata.stateful_dataloader.stateful_dataloader:_ITERATOR_FINISHED": "",
    },
}


@cache
def warn_if_changed(package: str) -> None:
    """Warn once if the framework lacks one of its names. Call it only when that one is in use."""
    if gone := missing(NAMES.get(package, {})):
        warn(
            f"This release of {package} lacks {', '.join(gone)}, on which fmgd_torch relies. "
            "Under it, caching, sharding and resuming may go wrong. Upgrade fmgd_torch, or "
            f"install an earlier {package}."
        )


def missing(names: Names) -> list[str]:
    """Those of the names that the installed library no longer has."""
    gone = []
    for path, words in names.items():
        name = path.replace(":", ".")
        try:
            value = pkgutil.resolve_name(path)
        except (ImportError, AttributeError):
            gone.append(name)
            continue
        function = value.fget if isinstance(value, property) else value
        if words and function and (code := getattr(inspect.unwrap(function), "__code__", None)):
            used = (*code.co_names, *code.co_varnames, *code.co_consts)
            gone += [f"{word} in {name}" for word in words.split() if word not in used]
    return gone
