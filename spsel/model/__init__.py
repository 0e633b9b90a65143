"""A design as arrays on the device, where JAX computes, in units that suit the estimators."""
