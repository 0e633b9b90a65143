"""What is computed from a finished fit: intervals, tests, predictions and effects."""
