"""Train with the sampler, FixedLoader and a pack, each under a decaying learning rate."""

import sys
from pathlib import Path

import torch
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.gpu import feeding
from fmgd_torch import FixedLoader, FixedPartitionSampler, PolynomialDecay, pack

SAMPLES, BATCH_SIZE, EPOCHS = 2000, 100, 5


def train(loader, device):
    """Return the weights, and the numbers of the samples in each batch of each epoch."""
    torch.manual_seed(0)
    model = torch.nn.Linear(20, 3).to(device)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.5)
    scheduler, epochs = PolynomialDecay(optimizer, power=0.6), []
    for epoch in range(1, EPOCHS + 1):
        torch.testing.assert_close(optimizer.param_groups[0]["lr"], 0.5 / epoch**0.6)
        epochs.append([])
        for batch in loader:
            x, y, numbers = (part.to(device, non_blocking=True) for part in batch)
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(x), y).backward()
            optimizer.step()
            epochs[-1].append(numbers)
        scheduler.step()
    return model.cpu(), [[numbers.tolist() for numbers in batches] for batches in epochs]


def main(device, scratch):
    x = torch.randn(SAMPLES, 20, generator=torch.Generator().manual_seed(0))
    y = x[:, :3].argmax(1)
    data = TensorDataset(x, y, torch.arange(SAMPLES))
    sampler = FixedPartitionSampler(data, BATCH_SIZE)
    packed = pack(data, Path(scratch, "train.pack"), BATCH_SIZE, progress=False)
    loaders = {
        "FixedPartitionSampler": DataLoader(
            data, batch_sampler=sampler, num_workers=1, pin_memory=device == "cuda"
        ),
        "FixedLoader": FixedLoader(DataLoader(data, BATCH_SIZE, shuffle=True), device=device),
        "A pack": packed.loader(device=device),
    }
    for name, loader in loaders.items():
        model, (first, *later) = train(loader, device)
        accuracy = (model(x).argmax(1) == y).float().mean().item()
        print(f"{name}: the accuracy is {accuracy:.1%} after {EPOCHS} epochs.")
        assert all(batches == first for batches in later), "The batches changed between epochs."
        assert sorted(n for batch in first for n in batch) == list(range(SAMPLES))
        assert accuracy > 0.9
        on_cpu, _ = train([data[batch] for batch in first], "cpu")
        torch.testing.assert_close(model.weight, on_cpu.weight, rtol=0, atol=1e-3)
    print("Each kept its batches, and gave the weights of a plain loop on the CPU.\n")
    photos, rounds = (2000, 3) if device == "cuda" else (200, 1)
    print(feeding(Path(scratch), torch.device(device), rounds, photos))


if __name__ == "__main__":
    main(*sys.argv[1:])
