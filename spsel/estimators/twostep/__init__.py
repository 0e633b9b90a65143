"""The two-step estimator of Ding and Egger (2018), with Wooldridge's and Heckman's as cases.

Stage 1 (`first_stage`) fits selection alone. Stage 2 is a list of `moments` over one tree of
`parameters`, with one moment for each parameter. `equations` evaluates the moments on the data,
`solving` finds their root, `linearisation` gives their Jacobian, and one of the `covariances` gives
their variance. `fit` puts these steps together.

The modules of this package share some terms and symbols:

  regime   An outcome equation. A probit has none, and a switching regression has several.
  side     Any equation on the device. Side 0 is selection, and the regimes follow it.
  state    A value of the selection indicator s.
  level    One category of a factor that has fixed effects.
  place    The position of a parameter in the flat vector of all parameters.
  device   The arrays that JAX works on. Their rows are reordered and padded, and their columns
           are rescaled, so that their coefficients are in "the device's units".
  R        The inverse (I - rho W)⁻¹, by which errors and regressors spread over the network.
           R_A is that of selection, and R_B that of an outcome.
  μ, ε, ξ  The unit effect, the row's error, and their sum.
"""
