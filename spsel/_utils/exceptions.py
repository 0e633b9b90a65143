"""The error and the warnings that spsel raises."""


class InputError(ValueError):
    """Data, weights or options that cannot be used. The message names the way out.

    Examples
    --------
    >>> try:
    ...     spsel.Errors(serial="ar2")
    ... except spsel.InputError as error:
    ...     print(error)
    serial must be None or 'ar1', not 'ar2'.
    """


class SpselWarning(UserWarning):
    """Base class of every spsel warning.

    Examples
    --------
    >>> all(isinstance(each, spsel.SpselWarning) for each in res.warnings)
    True
    """


class DataWarning(SpselWarning):
    """Rows were dropped, values were filled in, or the data may not be what was meant.

    Examples
    --------
    >>> gappy = women.assign(educ=women["educ"].shift())
    >>> type(spsel.SpatialProbit(selection, gappy).fit().warnings[0]).__name__
    'DataWarning'
    """


class WeightsWarning(SpselWarning):
    """The weights were changed, or may not be what was meant.

    Examples
    --------
    >>> with warnings.catch_warnings(action="ignore", category=spsel.WeightsWarning):
    ...     w = spsel.Weights.from_matrix([[1, 1], [1, 0]])  # the link to itself is dropped
    """


class IdentificationWarning(SpselWarning):
    """The data say little about a parameter.

    Examples
    --------
    >>> same = spsel.SampleSelection("lfp ~ educ", "log(wage) ~ educ", women).fit()
    >>> type(same.warnings[0]).__name__
    'IdentificationWarning'
    """


class ConvergenceWarning(SpselWarning):
    """The fit failed, or its chains are too short. ``converged`` is False.

    Examples
    --------
    >>> with warnings.catch_warnings(action="error", category=spsel.ConvergenceWarning):
    ...     probit = spsel.SpatialProbit(selection, women).fit()  # a failure would now be an error
    """


class BoundaryWarning(SpselWarning):
    """An estimate lies at or beyond the edge of its admissible range.

    Examples
    --------
    >>> any(isinstance(each, spsel.BoundaryWarning) for each in res.warnings)
    False
    """


class SpecificationWarning(SpselWarning):
    """The data contradict the model, or an option is known to bias the result.

    Examples
    --------
    >>> [str(x)[:37] for x in res.warnings if isinstance(x, spsel.SpecificationWarning)]
    ["The outcome's errors are heavy-tailed"]
    """


class ApproximationWarning(SpselWarning):
    """Simulation noise or approximate algebra is large enough to matter.

    Examples
    --------
    >>> any(isinstance(each, spsel.ApproximationWarning) for each in res.warnings)
    False
    """
