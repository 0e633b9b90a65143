"""Ready-made columns: those that the user computed from others, read as the expressions they are.

``agesq`` must move with ``age`` in an effect, the square of an endogenous regressor is no
instrument, and last period's outcome is not exogenous under any name. So the formulas are rewritten
once, before any column is built. Each such column keeps its name, and no later code knows of it.

`reading.read` does the rewriting. `lags` finds the columns that hold another period's values, and
`expressions` those that are functions of other columns, by the numerical tests in `relations`.
"""
