"""Notes on what the replications have in common, which the confidence intervals cannot cover."""

from torch import nn

from fmgd_torch.batch.digest import digest
from fmgd_torch.comparing.methods import label_of, listed
from fmgd_torch.comparing.plan import Plan
from fmgd_torch.comparing.survey import have_same_batches


def notes_on_replications(plan: Plan, first_model: nn.Module) -> list[str]:
    """Compare the first two replications' weights and batches, and say which are not new."""
    if len(seeds := plan.settings["seeds"][:2]) < 2:
        return []
    notes = []
    if _weights_of(first_model) == _weights_of(plan.build_model(1)):
        notes.append(
            "Every replication starts from the same weights, so the intervals do not cover the "
            "choice of weights."
        )
    repeating = [
        label_of(method, plan.loaders.names)
        for method, make in plan.loaders.makers.items()
        if have_same_batches(make(0, seeds[0]).loader, make(1, seeds[1]).loader, seeds)
    ]
    if repeating:
        notes.append(
            f"Every replication has the same batches for {listed(repeating)}, so the intervals "
            "do not cover the choice of those batches."
        )
    return notes


def _weights_of(model: nn.Module) -> object:
    return digest([parameter.detach() for parameter in model.parameters()])
