import pytest
from torch.utils.data import DataLoader

from fmgd_torch import FixedLoader, ShardingWarning
from tests.fixed_loader.data import samples
from tests.jobs import torchrun


@pytest.mark.parametrize("job", ["fixed_loader", "fixed_frameworks"])
def test_on_two_ranks(tmp_path, job):
    assert torchrun(2, "-m", f"tests.jobs.{job}", tmp_path).stdout.count("All checked.") == 2


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("mode", ["fixed", "reordered", "shuffled"])
def test_declared_ranks_need_no_process_group(path, shuffle, mode):
    source = DataLoader(range(50), 4, shuffle)
    ranks = [FixedLoader(source, path, mode=mode, rank=rank, world_size=3) for rank in range(3)]
    assert [len(loader) for loader in ranks] == [5, 5, 5]
    for _ in range(3):
        assert samples(batch for loader in ranks for batch in loader) == list(range(50))


def test_what_cannot_be_sharded_says_so():
    with pytest.warns(ShardingWarning, match="list is read whole"):
        assert list(FixedLoader([1, 2], rank=1, world_size=2)) == [1, 2]
