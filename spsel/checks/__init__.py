"""Checks that warn: of the data and equations before a fit, and of its findings afterwards."""
