"""The posterior: its density, its priors, and the samplers that draw from it."""
