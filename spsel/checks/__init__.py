"""What is checked after a fit: identification, the errors, and the leverage of clusters."""
