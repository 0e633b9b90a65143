"""The Markov chain samplers of a posterior, the runner of their chains, and their diagnostics."""
