"""The loading of saved results, and the check that a model is the one that they came from.

A `Design` is a model's equations with their data. `Facts` describe it without the data, but with a
*fingerprint*: a few numbers that are computed from them. A `FileOrigin` holds the format's version
and the *personal* factors: fixed effects or dummies with so few rows that they may tell of single
persons. Those that the file leaves out are *withheld*.
"""

from spsel._utils.exceptions import InputError
from spsel._utils.precision import double_precision
from spsel.design.description import Facts, agree, describe
from spsel.design.design import Design
from spsel.design.errors import Errors
from spsel.design.intercept import ROW_SUM
from spsel.estimators import widening
from spsel.estimators.estimate import Settings
from spsel.io.writing import PathLike
from spsel.results import file_format, withholding
from spsel.results.file_format import FileOrigin
from spsel.results.results import Results

# The fields of `Facts` in which a model must equal the saved fit, and what a message calls them.
ASPECTS = {
    "kind": "kind",
    "n_rows": "number of rows",
    "n_selected": "number of selected rows",
    "n_units": "number of units",
    "n_periods": "number of periods",
}


@double_precision
def load(path: PathLike, model: object = None) -> Results:
    """Read results written by `Results.save`. No code from the file is run.

    Parameters
    ----------
    path : str or path
    model : SampleSelection, TreatmentSelection, SwitchingRegression or SpatialProbit, optional
        The model that was fitted, built again from the same data. The file holds no data, so
        predictions and effects need this. If `Results.save` left fixed effects out, the two-step
        and ``"ml"`` fit it once more to get them.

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
    estimate, facts, method, origin = file_format.read(path)
    if model is None:
        return Results(estimate, facts, method, origin=origin)
    if not hasattr(model, "design"):
        raise InputError(f"model must be an spsel model, not a {type(model).__name__}.")

    design = model.design if origin.version > 3 else _as_in_format_3(model.design)
    additions = estimate.details.get("widened", [])
    design = widening.restored(design, additions)
    difference = None if additions else _law_difference(estimate.settings, design)
    difference = difference or _option_difference(estimate.settings, design)
    difference = difference or _difference(facts, describe(design), origin)
    if difference:
        raise InputError(
            f"This model is not the one that {path} was fitted to: {difference}. Build it from "
            "the same data, formulas and weights, or load the file without a model."
        )

    if origin.withheld:
        whole = withholding.recovered(estimate, design, method)
        if whole:
            return Results(whole, design, method, origin=origin._replace(withheld=()))
    return Results(estimate, design, method, origin=origin)


def _as_in_format_3(design: Design) -> Design:
    """Return the design that the same call built in the releases that wrote formats 1 to 3.

    ``design.probing`` builds the model again with some options changed. In those formats an
    equation takes the unit means of its own regressors only, and by default they only spread.
    """
    assert design.probing is not None
    return design.probing(
        mundlak="own" if design.mundlak is True else design.mundlak,
        means="spread" if design.means == "both" else design.means,
        as_in_old_files=True,
    )


def _law_difference(settings: Settings, design: Design) -> str | None:
    """Say how the design's ``errors`` differ from the fit's in more than spacing, if they do."""
    fitted = settings.get("errors", repr(Errors()))
    if fitted.replace(" ", "") == repr(design.errors or Errors()).replace(" ", ""):
        return None
    return f"the fit had errors=spsel.{fitted}"


def _option_difference(settings: Settings, design: Design) -> str | None:
    """Say how the design's options differ from the fit's, for those that its facts do not show.

    The options are the sample weights, the equations with ``dependence=None``, and
    ``unit_effects``. It returns None if they agree.
    """
    column = settings.get("sample_weights")
    if (column is None) == design.sampling.is_weighted:
        weighting = f"sample_weights={column!r}" if column else "no sample weights"
        return f"the fit had {weighting}"
    unspread = settings.get("unspread", [])
    if unspread != [equation.name for equation in design.system.unspread]:
        return f"the fit had dependence=None in {', '.join(unspread) or 'no equation'}"
    unit_effects = settings.get("unit_effects", "spread")
    if unit_effects != design.unit_effects:
        return f"the fit had unit_effects={unit_effects!r}"
    return None


def _difference(saved: Facts, rebuilt: Facts, origin: FileOrigin) -> str | None:
    """Describe the first way in which the model's facts differ from the saved ones, if any.

    The model may have one term more than the fit: `ROW_SUM`, the sum of a row's weights.
    """
    for field, aspect in ASPECTS.items():
        if getattr(saved, field) != getattr(rebuilt, field):
            return f"its {aspect} is {getattr(rebuilt, field)}, not {getattr(saved, field)}"
    if list(saved.equations) != list(rebuilt.equations):
        return f"its equations are {', '.join(rebuilt.equations)}, not {', '.join(saved.equations)}"

    # The file may lack the names of personal dummies, so the model's terms are tried both ways.
    scrubbed = withholding.facts_without(rebuilt, origin.personal or [])
    # A changed formula changes the other equations' means too, so its own equation is named first.
    blocks = sorted(
        saved.equations,
        key=lambda block: saved.equations[block].formula == rebuilt.equations[block].formula,
    )
    for block in blocks:
        old = saved.equations[block]
        new = rebuilt.equations[block]
        if new.lag != old.lag:
            return f"the fit had dependence={'lag' if old.lag else 'error'!r} in its {block}"
        if new.family != old.family:
            return f"the fit had family={old.family!r}"
        # A fit without the row sums is the case where their coefficient is 0.
        accepted = (old.names, [*old.names, ROW_SUM])
        if new.names not in accepted and scrubbed.equations[block].names not in accepted:
            return f"its {block} terms are {', '.join(new.names)}, not {', '.join(old.names)}"

    same = agree(saved.fingerprint, rebuilt.fingerprint)
    return None if same else "its data or weights have other values"
