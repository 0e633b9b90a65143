"""The normal distribution: its tails, its truncated moments, and draws from it."""
