"""`fit`: a linear, logistic or Poisson regression, out of core."""
