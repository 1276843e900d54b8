"""The paper's logistic and Poisson study.

Example: python scripts/train_glm.py --config glm_quick --family poisson

It compares powers of polynomial decay. For another schedule on these models, run
fmgd reproduce convergence --family logistic poisson --schedule stagewise
"""

from fmgd_torch.cli.scripts import run_script

if __name__ == "__main__":
    run_script("glm", __doc__, ("glm",), own_flags=["family"])
