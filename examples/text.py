"""Sort questions to a bank into 77 kinds, by fine-tuning MiniLM.

    pip install pandas transformers
    python examples/text.py banking_data

Banking77 is by Casanueva et al. (2020) at PolyAI, under CC BY 4.0. Get train.csv and test.csv from
https://github.com/PolyAI-LDN/task-specific-datasets/tree/master/banking_data

A question has 16 tokens on average, but a random batch of 32 is padded to 47. Batches of questions
of like length have next to no padding, which is most of the gain. FixedLoader collates them once.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import torch.nn.functional as F
import tyro
from torch import Tensor, nn
from torch.utils.data import DataLoader
from tqdm.auto import tqdm
from transformers import (
    AutoModel,
    AutoTokenizer,
    DataCollatorWithPadding,
    PreTrainedTokenizerBase,
    get_linear_schedule_with_warmup,
)

from fmgd_torch import FixedLoader, batches_by_length

BATCH_SIZE = 32
MODEL = "sentence-transformers/all-MiniLM-L6-v2"
Questions = list[dict[str, Any]]


def load(
    folder: Path, tokenizer: PreTrainedTokenizerBase, questions: int | None = None
) -> tuple[Questions, Questions]:
    """The training and the test questions as tokens: all, or so many of each at random."""
    tables = [pd.read_csv(folder / name) for name in ("train.csv", "test.csv")]
    labels = {kind: label for label, kind in enumerate(tables[0].category.unique())}

    def tokenised(table: pd.DataFrame) -> Questions:
        table = table.sample(frac=1, random_state=0)[:questions]
        tokens = tokenizer(table.text.tolist(), truncation=True).input_ids
        pairs = zip(tokens, table.category, strict=True)
        return [{"input_ids": ids, "labels": labels[kind]} for ids, kind in pairs]

    return tokenised(tables[0]), tokenised(tables[1])


def by_length(
    questions: Any, tokenizer: PreTrainedTokenizerBase, seed: int = 0, **options: Any
) -> DataLoader[Any]:
    lengths = [len(question["input_ids"]) for question in questions]
    batches = batches_by_length(lengths, batch_size=BATCH_SIZE, seed=seed)
    pad = DataCollatorWithPadding(tokenizer)
    return DataLoader(questions, batch_sampler=batches, collate_fn=pad, **options)


class Classifier(nn.Module):
    """MiniLM's first layers, averaged over the tokens, under a linear head."""

    def __init__(self, layers: int = 2, kinds: int = 77) -> None:
        super().__init__()
        # To save time on a CPU, dropout is turned off and the embeddings are not trained. A run of
        # a few epochs does well enough without either.
        self.bert = AutoModel.from_pretrained(
            MODEL, hidden_dropout_prob=0.0, attention_probs_dropout_prob=0.0
        )
        self.bert.embeddings.requires_grad_(False)
        self.bert.encoder.layer = self.bert.encoder.layer[:layers]
        self.bert.pooler = None
        self.head = nn.Linear(self.bert.config.hidden_size, kinds)

    def forward(self, batch: Mapping[str, Tensor]) -> Tensor:
        mask = batch["attention_mask"]
        tokens = self.bert(batch["input_ids"], attention_mask=mask).last_hidden_state
        return self.head((tokens * mask[..., None]).sum(1) / mask.sum(1, keepdim=True))


def train(model: nn.Module, loader: FixedLoader, epochs: int) -> None:
    steps = epochs * len(loader)
    optimizer = torch.optim.AdamW(model.parameters(), lr=5e-4, fused=True)
    scheduler = get_linear_schedule_with_warmup(optimizer, steps // 10, steps)
    model.train()
    for epoch in range(epochs):
        for batch in tqdm(loader, f"Epoch {epoch + 1} of {epochs}", leave=False):
            optimizer.zero_grad()
            F.cross_entropy(model(batch), batch["labels"]).backward()
            optimizer.step()
            scheduler.step()


@torch.no_grad()
def accuracy(model: nn.Module, loader: Iterable[Mapping[str, Tensor]]) -> float:
    model.eval()
    right = [model(batch).argmax(1) == batch["labels"] for batch in loader]
    return torch.cat(right).float().mean().item()


def main(folder: Path, /, epochs: int = 3, layers: int = 2, questions: int | None = None) -> None:
    """Fine-tune MiniLM on Banking77.

    Args:
        folder: It holds train.csv and test.csv.
        epochs: Passes over the training questions.
        layers: How many of MiniLM's six layers to use.
        questions: Use only so many questions of each file, for a quick try.
    """
    torch.manual_seed(0)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    training, test = load(folder, tokenizer, questions)
    model = Classifier(layers).to(device)

    # A fixed order of batches can cost a network a little accuracy, so the order changes.
    loader = FixedLoader(by_length(training, tokenizer), mode="reordered", device=device)
    train(model, loader, epochs)

    batches = (batch.to(device) for batch in by_length(test, tokenizer))
    print(f"Held-out accuracy: {accuracy(model, batches):.3f}")


if __name__ == "__main__":
    tyro.cli(main)
