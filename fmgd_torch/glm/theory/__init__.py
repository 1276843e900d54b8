"""What the paper's theorems say about your data and your batches, before any training.

Losses are batch means of half the squared error, or of the negative log-likelihood. Results are
float64 tensors on the device of `x`.
"""

from fmgd_torch.glm.theory.bounds import ErrorBound, schedule_bound, shuffled_bound
from fmgd_torch.glm.theory.inputs import ConditionError
from fmgd_torch.glm.theory.least_squares import Covariance, LeastSquares, StableSolution

__all__ = [
    "ConditionError",
    "Covariance",
    "ErrorBound",
    "LeastSquares",
    "StableSolution",
    "schedule_bound",
    "shuffled_bound",
]
