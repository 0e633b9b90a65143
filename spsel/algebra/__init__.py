"""The filter I - rho W on the device: products, solves, log-determinant and diagonals.

W is a weights matrix, scaled to a spectral radius of at most 1, and R is the filter's inverse. The
"device" is where JAX computes. `layout` is the way in: it orders the rows and builds a `Filter`
for each matrix.
"""
