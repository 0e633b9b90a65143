"""The two-step estimator of Ding and Egger (2018), with Wooldridge's and Heckman's as cases.

Stage 1 (`first_stage`) fits selection alone. Stage 2 is a list of `moments` over one tree of
`parameters`, with one moment for each parameter. `equations` evaluates them on the data, `solving`
finds their root, `linearisation` gives their Jacobian, and one of the `covariances` their variance.
"""
