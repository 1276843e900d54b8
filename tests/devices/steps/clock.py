"""CatDog's loss by the clock, on the paper's network. FMGD reads a pack, and the others files."""

import shutil
import sys
from pathlib import Path

from tests.devices.steps.photos import make_photos
from tests.devices.steps.scripts import checked_curves, column, run_script

METHODS = ["fmgd", "sfmgd", "smgd"]
KEPT = {"curves.png": "catdog.png", "curves.csv": "catdog.csv", "run.json": "catdog.json"}


def main(device, scratch, out, photos=None):
    if device == "cuda":
        count, epochs, flags = 4000, 15, "--batch-size 100 --loss-samples 500"
    else:
        count, epochs, flags = 20, 2, "--batch-size 6 --num-workers 1"
    if photos is None:
        print(f"These {count} photos are made up. Give --photos to train on real ones.")
        photos = make_photos(Path(scratch, "photos"), count, tint=16)
    run = Path(scratch, "clock")
    flags += f" --device {device} --from-files --max-photos {count} --epochs {epochs} --lr 0.01"
    try:
        run_script("train_catdog", flags, "--data", photos, "--out", run)
    finally:
        # The files are copied even if training is interrupted, to keep the curves drawn so far.
        for name, kept in KEPT.items():
            if (run / name).exists():
                shutil.copy(run / name, Path(out, kept))
    rows = checked_curves(run, device, METHODS, epochs)
    for method in METHODS:
        first, *later = column(rows, "train_loss", method)
        # The few steps taken on a CPU may not lower the loss, but they must change it.
        learned = min(later) < first if device == "cuda" else later[-1] != first
        assert learned, f"{method} did not learn: its losses are {[first, *later]}."
    print("The figure is catdog.png, and its numbers are in catdog.csv.")


if __name__ == "__main__":
    main(*sys.argv[1:])
