"""The paper's linear, logistic and Poisson experiments, in one file that you can edit.

    python regression.py
    python regression.py --family poisson --replications 20

Each replication draws a data set, and fits it by FMGD, sFMGD and SMGD. The methods differ only in
the sampler's mode. The figure shows how far each is from the exact fit, and from the truth.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import trange

from fmgd_torch import FixedPartitionSampler, PolynomialDecay

MODES = {"FMGD": "fixed", "sFMGD": "shuffled", "SMGD": "replacement"}
TRUE_COEFFICIENT = {"linear": 1.0, "logistic": 0.1, "poisson": 0.02}


def simulate(family: str, samples: int, features: int) -> tuple[Tensor, Tensor, Tensor]:
    """Draw x, y and the true coefficients. Features i and j have the correlation 0.5^|i - j|."""
    index = torch.arange(features)
    covariance = 0.5 ** (index[:, None] - index).abs()
    x = torch.randn(samples, features) @ torch.linalg.cholesky(covariance).T
    truth = torch.full((features,), TRUE_COEFFICIENT[family])
    if family == "linear":
        y = x @ truth + torch.randn(samples)
    elif family == "logistic":
        y = torch.bernoulli(torch.sigmoid(x @ truth))
    else:
        y = torch.poisson(torch.exp(x @ truth))
    return x, y, truth


def loss(family: str, theta: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """The mean negative log-likelihood. For logistic and Poisson, the paper takes twice this."""
    if family == "linear":
        return F.mse_loss(x @ theta, y) / 2
    if family == "logistic":
        return F.binary_cross_entropy_with_logits(x @ theta, y)
    return F.poisson_nll_loss(x @ theta, y)


def exact_fit(family: str, x: Tensor, y: Tensor) -> Tensor:
    """Least squares or maximum likelihood on all samples, by a quasi-Newton method."""
    theta = x.new_zeros(x.shape[1], requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [theta], max_iter=1000, tolerance_change=0, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        total = loss(family, theta, x, y)
        total.backward()
        return total

    optimizer.step(closure)
    return theta.detach()


def train(args: argparse.Namespace, x: Tensor, y: Tensor, mode: str, seed: int) -> Tensor:
    """Start from zero, and return the estimate after each epoch."""
    # num_batches makes the batches equal in size. A tiny last batch would end every epoch with a
    # noisy step.
    num_batches = -(-len(x) // args.batch_size)
    sampler = FixedPartitionSampler(len(x), num_batches=num_batches, mode=mode, seed=seed)
    theta = x.new_zeros(x.shape[1], requires_grad=True)
    optimizer = torch.optim.SGD([theta], lr=args.lr)
    # fmgd_torch also has ExponentialDecay(optimizer, rate=0.9) and StagewiseDecay(optimizer, 5).
    scheduler = PolynomialDecay(optimizer, power=args.power)

    estimates = []
    for _ in range(args.epochs):
        for indices in sampler:
            batch = torch.tensor(indices, device=x.device)
            optimizer.zero_grad()
            loss(args.family, theta, x[batch], y[batch]).backward()
            optimizer.step()
        scheduler.step()
        estimates.append(theta.detach().clone())
    return torch.stack(estimates)


def describe(values: Tensor) -> str:
    """The mean over the replications, with its standard error."""
    if len(values) == 1:
        return f"{values.item():.4f}"
    return f"{values.mean():.4f} ± {values.std() / len(values) ** 0.5:.4f}"


def draw(errors: dict[str, Tensor], exact_error: float, args: argparse.Namespace) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    titles = "Numerical error, from the exact fit", "Estimation error, from the truth"
    for kind, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        for method, error in errors.items():
            panel.plot(range(1, args.epochs + 1), error[:, kind].mean(0), label=method)
        panel.set(title=title, xlabel="Epoch", ylabel="Mean distance", yscale="log")
    panels[1].axhline(exact_error, color="black", linestyle=":", label="The exact fit")
    panels[1].legend()
    figure.suptitle(f"{args.family.capitalize()} regression, {args.replications} replication(s)")
    args.figure.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.figure)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--family", choices=TRUE_COEFFICIENT, default="linear", help="the model")
    parser.add_argument("--replications", type=positive, default=3, help="the paper has 200")
    parser.add_argument("--epochs", type=positive, default=100, help="passes over the data")
    parser.add_argument("--num-samples", type=positive, default=5000, help="the paper's N")
    parser.add_argument("--num-features", type=positive, default=50, help="the paper's p")
    parser.add_argument("--batch-size", type=positive, default=100, help="the paper's n")
    parser.add_argument("--lr", type=float, default=0.2, help="the first epoch's learning rate")
    parser.add_argument("--power", type=float, default=0.6, help="epoch t runs at lr * t^-power")
    parser.add_argument("--seed", type=int, default=0, help="decides the data and the batches")
    parser.add_argument("--device", default="cpu", help="a model this small is fastest on a CPU")
    parser.add_argument("--figure", type=Path, default=Path("regression.png"), help="where to draw")
    return parser.parse_args()


def main() -> None:
    args = parse_arguments()
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(args.seed)

    runs: dict[str, list[Tensor]] = {method: [] for method in MODES}
    exact_errors = []
    for replication in trange(args.replications, unit="replication"):
        data = simulate(args.family, args.num_samples, args.num_features)
        x, y, truth = (part.to(args.device) for part in data)
        exact = exact_fit(args.family, x, y)
        exact_errors.append((exact - truth).norm().cpu())
        for method, mode in MODES.items():
            estimates = train(args, x, y, mode, seed=args.seed + replication)
            distances = [(estimates - target).norm(dim=1) for target in (exact, truth)]
            if not distances[0][-1] < 1e6:
                raise SystemExit(f"{method} diverged from the learning rate {args.lr}. Lower --lr.")
            runs[method].append(torch.stack(distances).cpu())

    # Each method's errors have the shape (replications, 2, epochs). The middle axis holds the
    # numerical error and the estimation error.
    errors = {method: torch.stack(distances) for method, distances in runs.items()}
    print(f"After {args.epochs} epochs, ± one standard error:")
    print(f"{'':<10}{'numerical error':>20}{'estimation error':>20}")
    for method, error in errors.items():
        print(f"{method:<10}{describe(error[:, 0, -1]):>20}{describe(error[:, 1, -1]):>20}")
    print(f"{'Exact fit':<30}{describe(torch.stack(exact_errors)):>20}")
    draw(errors, torch.stack(exact_errors).mean().item(), args)
    print(f"Figure: {args.figure}")


if __name__ == "__main__":
    main()
