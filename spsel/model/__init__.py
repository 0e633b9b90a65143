"""A design as arrays on the device, in units that suit the estimators."""
