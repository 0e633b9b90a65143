"""The Gibbs blocks. Each is a pytree of its tables, called as ``block(key, state, sampler)``."""
