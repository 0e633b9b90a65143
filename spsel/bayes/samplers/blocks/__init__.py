"""The blocks of the Gibbs sampler, each a move that leaves the posterior as it is.

A block is a pytree of its tables, and is called as ``block(key, state, sampler)``. It returns the
chain's new state and the share of its proposals that were accepted. `spsel.bayes.samplers.state`
defines the model's symbols and the terms that the blocks share.
"""
