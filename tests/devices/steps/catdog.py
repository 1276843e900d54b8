"""The CatDog script must learn to tell red photos from blue ones, and its checkpoint must load."""

import sys
from pathlib import Path

from fmgd_torch.paper.catdog.classifier import load_classifier
from tests.devices.steps.photos import make_photos
from tests.devices.steps.scripts import checked_curves, column, run_script


def main(device, scratch):
    photos, out = make_photos(Path(scratch, "easy"), 40, tint=128), Path(scratch, "catdog")
    epochs = 10 if device == "cuda" else 4
    flags = f"--device {device} --methods fmgd --epochs {epochs} --batch-size 4 --lr 0.003"
    flags += " --num-workers 0"
    run_script("train_catdog", flags, "--data", photos, "--out", out)
    rows = checked_curves(out, device, ["fmgd"], epochs)
    assert column(rows, "val_accuracy", "fmgd")[-1] > 0.9, "The network did not learn."
    classify = load_classifier(out / "checkpoints/fmgd-0.pt", device=device)
    assert classify(photos / "Cat/0.jpg")["Cat"] > 0.5 > classify(photos / "Dog/1.jpg")["Cat"]


if __name__ == "__main__":
    main(*sys.argv[1:])
