"""Each example learns from its real data, in a short run of its command line."""

import importlib
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
import tyro
from huggingface_hub import hf_hub_download

from fmgd_torch import PackedShardDataset


def example(name):
    with warnings.catch_warnings():
        # PyG calls the deprecated torch.jit.script when it is imported.
        warnings.filterwarnings("ignore", ".*torch.jit.script")
        return importlib.import_module(f"examples.{name}")


def needs_model(name):
    try:
        hf_hub_download(name, "model.safetensors")
    except OSError as error:
        pytest.skip(f"cannot download {name}: {error}")


@pytest.fixture
def held_out_quality(capsys):
    def run(name, *arguments):
        tyro.cli(example(name).main, args=[str(argument) for argument in arguments])
        return float(re.search(r"Held-out .*: ([\d.]+)\n", capsys.readouterr().out)[1])

    return run


def test_the_network_on_diamonds_beats_a_power_law_in_the_carats(real_data, held_out_quality):
    path = real_data / "tables" / "diamonds.csv"
    carat, price = np.log(pd.read_csv(path)[["carat", "price"]].to_numpy()).T
    power_law_error = np.std(price - np.polyval(np.polyfit(carat, price, 1), carat))
    assert 0.05 < held_out_quality("tables", path, "--epochs", 3) < power_law_error / 2


def test_the_graph_network_beats_chance(real_data, held_out_quality):
    # The classes are equally common, so guessing on 822 molecules gives an accuracy of 0.5, with a
    # standard deviation of 0.017.
    assert held_out_quality("graphs", real_data / "NCI1.zip", "--epochs", 5) > 0.62


def test_the_head_learns_and_a_second_run_reuses_the_features(
    real_data, held_out_quality, tmp_path
):
    needs_model("timm/resnet18.a1_in1k")
    with zipfile.ZipFile(real_data / "PetImages-128.zip") as archive:
        archive.extractall(tmp_path, archive.namelist()[::100])
    (tmp_path / "PetImages" / "Cat" / "empty.jpg").touch()
    (tmp_path / "PetImages" / "Dog" / "Thumbs.db").write_bytes(b"no photo")
    pack = tmp_path / "features.pack"
    arguments = "photos", tmp_path / "PetImages", "--pack", pack, "--epochs", 30

    first = held_out_quality(*arguments)
    written = {shard: shard.stat().st_mtime_ns for shard in pack.glob("*.safetensors")}
    assert first > 0.8
    assert torch.cat([x for x, _ in PackedShardDataset(pack).loader()]).shape == (200, 512)

    assert held_out_quality(*arguments) == first
    assert {shard: shard.stat().st_mtime_ns for shard in pack.glob("*.safetensors")} == written


def test_the_augmenting_examples_learn(real_data, held_out_quality, tmp_path):
    with zipfile.ZipFile(real_data / "PetImages-128.zip") as archive:
        archive.extractall(tmp_path, archive.namelist()[::10])
    sizes = "--photos", 1500, "--held-out", 900, "--epochs", 4
    # Guessing on 900 photos gives an accuracy of 0.5, with a standard deviation of 0.017.
    assert held_out_quality("augmented", tmp_path / "PetImages", *sizes) > 0.58
    needs_model("timm/resnet18.a1_in1k")
    sizes = "--photos", 96, "--held-out", 96, "--views", 1
    assert held_out_quality("transfer", tmp_path / "PetImages", *sizes) > 0.7


def test_minilm_learns_from_batches_with_little_padding(real_data, held_out_quality):
    text = example("text")
    needs_model(text.MODEL)
    folder = real_data / "banking77"
    # There are 77 classes, so guessing is right one time in 77.
    assert held_out_quality("text", folder, "--questions", 800, "--layers", 1) > 0.3

    tokenizer = text.AutoTokenizer.from_pretrained(text.MODEL)
    training, _ = text.load(folder, tokenizer)
    masks = [batch["attention_mask"] for batch in text.by_length(training, tokenizer)]
    assert sum(map(len, masks)) == 10_003
    assert sum(mask.sum() for mask in masks) > 0.9 * sum(mask.numel() for mask in masks)
