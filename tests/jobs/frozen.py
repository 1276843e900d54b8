"""`cache_frozen` before DDP wraps the model, and after."""

import copy
import gc

import torch
import torch.distributed as dist
import torch.distributed.nn  # Before a group exists, which it would otherwise keep alive.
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
