"""From the user's formulas, table and weights to a checked design."""
