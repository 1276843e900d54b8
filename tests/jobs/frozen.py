"""`cache_frozen` before DDP wraps the model, and after."""

import copy
import gc

import torch
import torch.distributed as dist

# `torch.distributed.nn` is imported before a process group exists. If torch imported it later, its
# default arguments would keep the group alive after `destroy_process_group`.
import torch.distributed.nn
from torch.nn.parallel import DistributedDataParallel

from fmgd_torch import cache_frozen
from fmgd_torch.frozen.model import model_info
from tests.frozen.twins import Net, batches, train


def main():
    net, data = Net(), [x + dist.get_rank() for x in batches()]
    expected = train(DistributedDataParallel(copy.deepcopy(net)), data)
    for model in (
        DistributedDataParallel(cache_frozen(copy.deepcopy(net))),
        cache_frozen(DistributedDataParallel(copy.deepcopy(net))),
    ):
        torch.testing.assert_close(train(model, data), expected)
        print(f"{model_info(model).hits} hits")


if __name__ == "__main__":
    dist.init_process_group("gloo")
    main()
    gc.collect()
    dist.destroy_process_group()
