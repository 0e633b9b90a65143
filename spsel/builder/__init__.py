"""The builder, which turns the user's formulas, table and weights into a checked design.

Start at `build.build`. After a fit, `rebuild` makes the regressors again for changed data.

A design is the model as arrays, from which every estimator starts.
"""
