"""Tell which molecules act against lung cancer cells, with a graph isomorphism network.

    pip install torch-geometric
    python examples/graphs.py NCI1.zip

NCI1 is 4,110 molecules from PubChem (Wale and Karypis, 2006), in the TUDataset collection (Morris
et al., 2020): https://www.chrsmrrs.com/graphkerneldatasets/NCI1.zip

PyG's loader joins the graphs of each batch into one, in every epoch. FixedLoader has it done once.
"""

import tempfile
import zipfile
from collections.abc import Iterable
from pathlib import Path

import torch
import torch.nn.functional as F
import tyro
from torch import Tensor, nn
from torch_geometric.data import Batch, Data, InMemoryDataset
from torch_geometric.io import read_tu_data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GIN, global_add_pool
from tqdm.auto import trange

from fmgd_torch import FixedLoader

BATCH_SIZE = 128


def read(path: Path) -> InMemoryDataset:
    """What PyG's TUDataset makes of the download."""
    dataset = InMemoryDataset()
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
        archive.extractall(folder)
        dataset.data, dataset.slices, _ = read_tu_data(f"{folder}/NCI1", "NCI1")
    return dataset


def split(dataset: InMemoryDataset) -> tuple[list[Data], list[Data]]:
    """Four fifths of the molecules to train on, and a fifth held out."""
    order = torch.randperm(len(dataset), generator=torch.Generator().manual_seed(0))
    graphs = [dataset[index] for index in order.tolist()]
    cut = len(graphs) * 4 // 5
    return graphs[:cut], graphs[cut:]


class Classifier(nn.Module):
    def __init__(self, elements: int = 37, width: int = 32) -> None:
        super().__init__()
        self.gin = GIN(elements, width, num_layers=3, norm="batch_norm")
        self.head = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 2))

    def forward(self, batch: Batch) -> Tensor:
        atoms = self.gin(batch.x, batch.edge_index)
        return self.head(global_add_pool(atoms, batch.batch, batch.num_graphs))


def train(model: nn.Module, loader: Iterable[Batch], epochs: int) -> None:
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01, fused=True)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    model.train()
    for _ in trange(epochs, unit="epoch", leave=False):
        for batch in loader:
            optimizer.zero_grad()
            F.cross_entropy(model(batch), batch.y).backward()
            optimizer.step()
        scheduler.step()


@torch.no_grad()
def accuracy(model: nn.Module, batch: Batch) -> float:
    return (model.eval()(batch).argmax(1) == batch.y).float().mean().item()


def main(path: Path, /, epochs: int = 30) -> None:
    """Train a graph network on the NCI1 molecules.

    Args:
        path: NCI1.zip, as downloaded.
        epochs: Passes over the training molecules.
    """
    torch.manual_seed(0)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    training, held_out = split(read(path))
    model = Classifier().to(device)

    loader = DataLoader(training, BATCH_SIZE, shuffle=True)
    # A fixed order of batches can cost a network a little accuracy, so the order changes.
    train(model, FixedLoader(loader, mode="reordered", device=device), epochs)

    print(f"Held-out accuracy: {accuracy(model, Batch.from_data_list(held_out).to(device)):.3f}")


if __name__ == "__main__":
    tyro.cli(main)
