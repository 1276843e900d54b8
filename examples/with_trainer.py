"""FixedLoader under transformers' Trainer. Run it with python, or with torchrun."""

from typing import Any

import torch
from transformers import BertConfig, BertForSequenceClassification, Trainer, TrainingArguments

from fmgd_torch import FixedLoader


class FixedTrainer(Trainer):
    def get_train_dataloader(self) -> Any:
        return FixedLoader(super().get_train_dataloader(), mode="reordered")


if __name__ == "__main__":
    torch.manual_seed(0)
    dataset = [{"input_ids": ids, "labels": ids[0] % 2} for ids in torch.randint(10, (256, 8))]
    config = BertConfig(
        vocab_size=10, hidden_size=24, num_hidden_layers=1, num_attention_heads=2, num_labels=2
    )
    arguments = TrainingArguments(
        "runs/trainer", learning_rate=3e-3, use_cpu=not torch.cuda.is_available(), report_to="none"
    )
    FixedTrainer(BertForSequenceClassification(config), arguments, train_dataset=dataset).train()
