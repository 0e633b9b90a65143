"""Loading saved results."""

from spsel._utils.exceptions import InputError
from spsel.design.facts import Facts, agree, describe
from spsel.design.intercept import ROW_SUM
from spsel.estimators import widening
from spsel.io.writing import PathLike
from spsel.results import file_format
from spsel.results.results import Results

ASPECTS = {
    "kind": "kind",
    "n_rows": "number of rows",
    "n_selected": "number of selected rows",
    "n_units": "number of units",
    "n_periods": "number of periods",
}


def load(path: PathLike, model: object = None) -> Results:
    """Read results written by `Results.save`. No code from the file is run.

    Parameters
    ----------
    path : str or path
    model : SampleSelection, TreatmentSelection, SwitchingRegression or SpatialProbit, optional
        The model that was fitted, built again from the same data. The file holds no data, so
        predictions and effects need this.

    Returns
    -------
    Results

    Raises
    ------
    InputError
        If the file is damaged or from a newer spsel, or if ``model`` is not the one fitted.

    Examples
    --------
    >>> res.save("wages.spsel")
    >>> spsel.load("wages.spsel").params.equals(res.params)
    True
    """
    estimate, facts, method = file_format.read(path)
    if model is None:
        return Results(estimate, facts, method)
    if not hasattr(model, "design"):
        raise InputError(f"model must be an spsel model, not a {type(model).__name__}.")
    difference = _difference(facts, describe(model.design))
    column = estimate.settings.get("sample_weights")
    if (column is None) == model.design.sampling.is_weighted:
        difference = (
            f"the fit had {f'sample_weights={column!r}' if column else 'no sample weights'}"
        )
    design = model.design
    if not difference:
        design = widening.restored(design, estimate.details.get("widened", []))
        unit_effects = estimate.settings.get("unit_effects", "spread")
        if unit_effects != design.unit_effects:
            difference = f"the fit had unit_effects={unit_effects!r}"
    if difference:
        raise InputError(
            f"This model is not the one that {path} was fitted to: {difference}. Build it from "
            "the same data, formulas and weights, or load the file without a model."
        )
    return Results(estimate, design, method)


def _difference(saved: Facts, given: Facts) -> str | None:
    for field, aspect in ASPECTS.items():
        if getattr(saved, field) != getattr(given, field):
            return f"its {aspect} is {getattr(given, field)}, not {getattr(saved, field)}"
    if list(saved.equations) != list(given.equations):
        return f"its equations are {', '.join(given.equations)}, not {', '.join(saved.equations)}"
    for block, old in saved.equations.items():
        new = given.equations[block]
        if new.lag != old.lag:
            return f"the fit had dependence={'lag' if old.lag else 'error'!r} in its {block}"
        if new.family != old.family:
            return f"the fit had family={old.family!r}"
        # A fit without the row sums is the case where their coefficient is 0.
        if new.names not in (old.names, [*old.names, ROW_SUM]):
            return f"its {block} terms are {', '.join(new.names)}, not {', '.join(old.names)}"
    same = agree(saved.fingerprint, given.fingerprint)
    return None if same else "its data or weights have other values"
