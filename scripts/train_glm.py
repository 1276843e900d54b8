"""The paper's logistic and Poisson study.

Example: python scripts/train_glm.py --config glm_quick --family poisson
"""

from fmgd_torch.cli.scripts import run_script

if __name__ == "__main__":
    run_script("glm", __doc__, ("glm",), own_flags=["family"])
