"""Predictions and effects by brute force, to hold spsel's formulas to.

The oracle simulates a model, changes the table, simulates again with the same errors, and averages.
`terms`, `process` and `what_if` do that in NumPy, and import nothing from spsel. They know a model
only by its table, its links, and the names and values of its parameters. `features` lists the
models that are tested, and `cases` builds each for both sides.
"""
