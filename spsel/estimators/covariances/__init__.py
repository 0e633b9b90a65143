"""Estimating equations, linearised at their solution, and the covariances that follow from them."""
