"""Columns of the table that the user computed from others, read as the expressions that they are.

``agesq`` must move with ``age`` in an effect, the square of an endogenous regressor is no
instrument, and last period's outcome is not exogenous under any name. So the formulas are rewritten
once, before any column is built. Each such column keeps its name, and no later code knows of it.
"""
