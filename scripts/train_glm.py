"""The paper's logistic and Poisson study. Takes the options of `fmgd reproduce`.

python scripts/train_glm.py --config configs/glm_quick.toml --out runs/glm
"""

import sys

from fmgd_torch.cli import main

if __name__ == "__main__":
    main(["reproduce", "glm", *sys.argv[1:]])
