"""The ``spsel`` command.

``options`` holds the parsed command line. *Weights* are a network's links, and not sampling
weights. A *map* is a file of polygons or points, such as a shapefile. A *regime* is one of a
switching regression's outcome equations.
"""

import argparse
import contextlib
import io
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import spsel
from spsel import datasets
from spsel._utils.compiling import use_compilation_cache
from spsel._utils.exceptions import InputError, SpselWarning
from spsel.cli import effects, outputs
from spsel.cli.arguments import ERRORS, FIT_OPTIONS, parse
from spsel.io.maps import MAPS
from spsel.io.tables import EXCEL, read_table
from spsel.io.writing import deliver
from spsel.models import MODELS, options_of
from spsel.report.export import csv_text
from spsel.weights.axes import named_degrees
from spsel.weights.normalize import Normalization
from spsel.weights.weights import Weights

# The exit statuses. A wrong command line gives 2.
FAILED = 1
NOT_CONVERGED = 3
INTERRUPTED = 130

_NEARNESS = ("k", "band", "metric")
# In a formula: a name in backticks or in Q(), a string, or a bare name that may be called.
_WORD = re.compile(
    r"""`([^`]+)`|\bQ\(\s*(?:'([^']+)'|"([^"]+)")|'[^']*'|"[^"]*"|([^\W\d][\w.]*)(\s*\()?"""
)
# In a message: an argument as Python spells it, perhaps with its value.
_PYTHON_OPTION = re.compile(
    r"""\b(unit|time|mundlak|missing|method|cov_type|rho_from|sampler|means|match_by"""
    r"""|cluster|sample_weights|k|band|metric|rule|family|dependence|log_likelihood"""
    r"""|unit_effects|absorbing|selection_family|endogenous|groups|device|by_period|subset|pooled"""
    r"""|degree|basis)="""
    r"""(?:(?<=pooled=)False|['"]([\w-]+)['"]|"""
    r"""\('(\w+)', '(\w+)'\)|(?<=degree=)(\d)|(None)|\[\.\.\.\]|True)?(?![\w'"])"""
)

_DEMO = """\
Does high-yield seed raise a farm's rice output? 171 Indonesian farms over 6 seasons (RiceFarms:
Feng and Horrace 2012, from the R package plm). Farms in one village are neighbours. There are
only six villages, so expect wide intervals.
"""
_DEMO_READING = """
The seed's effect on log output is {estimate:.2f}, with a 95% interval from {lower:.2f} to
{upper:.2f}. Much of a farm's shock is shared with its village (rho_outcome = {rho:.2f})."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = parse(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a name's letters
    try:
        return _demo(options) if options.command == "demo" else _fit(options)
    except KeyboardInterrupt:
        _say("error", "interrupted.")
        return INTERRUPTED
    except Exception as error:
        if os.environ.get("SPSEL_DEBUG"):
            raise
        if isinstance(error, MemoryError) and error.__cause__ is None:  # else spsel explains it
            _say("error", "out of memory. Use fewer rows, links or draws.")
        elif isinstance(error, InputError | ImportError | MemoryError | OSError):
            _say("error", error)
        else:
            reason = str(error).partition("\n")[0]
            _say("error", f"{type(error).__name__}: {reason} (SPSEL_DEBUG=1 shows where)")
        return FAILED


def _demo(options: argparse.Namespace) -> int:
    """Run ``spsel demo``, and return its exit status."""
    farms = datasets.rice_farms()
    print(_DEMO, flush=True)
    use_compilation_cache()
    with _plain_warnings() as shown:
        model = spsel.TreatmentSelection(
            selection="high_yield ~ log(size) + center(log(pseed))",
            outcome="log(goutput) ~ log(size) + log(seed) + log(urea) + log(totlabor)",
            data=farms,
            unit="id",
            time="season",
            w=Weights.from_groups(farms, unit="id", group="region"),
        )
        fit = model.fit(seed=options.seed)
        _report(fit, shown)
    effect = fit.treatment_effects().loc["ATE"]
    print(_DEMO_READING.format(**effect, rho=fit.params["spatial", "rho_outcome"]))
    return 0


def _fit(options: argparse.Namespace) -> int:
    """Run ``spsel fit``, and return its exit status."""
    _check_options(options)
    inputs = [options.data, options.weights, options.weights_outcome]
    for path in options.out:
        outputs.check(path, inputs)
    if options.effects_out:
        outputs.check(options.effects_out, inputs, "--effects-out")
    with _plain_warnings():
        data = _read_data(options)
        w = _read_weights(options.weights, options)
        w_outcome = _read_weights(options.weights_outcome, options)
        if options.group is not None or options.coordinates:
            w = _weights_from_columns(data, options)
    use_compilation_cache()
    with _plain_warnings() as shown:
        settings = {name: getattr(options, name) for name in ("method", *FIT_OPTIONS)}
        settings["cluster"] = options.cluster and _one_or_several(options.cluster)
        settings["fix"] = options.fix and {
            (block, term): _number(value) for block, term, value in options.fix
        }
        results = _model(options, data, w, w_outcome).fit(
            seed=options.seed,
            **{name: value for name, value in settings.items() if value is not None},
        )
        try:
            outputs.write(results, options.out, options.save_effects)
        finally:  # a full disk must not cost the summary, nor a closed pipe the files
            _report(results, shown)
        if options.log_likelihood:
            _print(results.loo())
        if options.effects or options.effects_out:
            table = effects.collect(results)
            if options.effects:
                _print(f"\n{effects.typeset(table)}")
            if options.effects_out:
                deliver(csv_text(table), options.effects_out)
    if results.converged:
        return 0
    _say("error", "the fit did not converge; see the warnings under the summary.")
    return NOT_CONVERGED


def _weights_from_columns(data: pd.DataFrame, options: argparse.Namespace) -> Weights:
    """Build the network that ``--group`` or ``--coordinates`` describes."""
    normalize = _normalization(options)
    if options.group is not None:
        return Weights.from_groups(
            data, options.unit, options.group, time=options.time, normalize=normalize
        )
    near = {name: getattr(options, name) for name in ("unit", "time", *_NEARNESS)}
    x, y = options.coordinates
    w = Weights.from_coordinates(data, x, y, normalize=normalize, **near)
    return w.symmetrize() if options.symmetrize else w


def _model(
    options: argparse.Namespace, data: pd.DataFrame, w: object, w_outcome: Weights | None
) -> Any:
    """Build the model that the flags describe.

    A flag that has the name of one of the model's options is handed on as it is, unless it is
    translated here.

    ``w`` is the network or None, and ``w_outcome`` is another for the outcome, if it has its own.
    """
    mundlak = options.mundlak or not options.no_mundlak
    family = options.family
    if family == "censored":
        family = spsel.Censored(options.lower, options.upper)
    errors = {name: value for name in ERRORS if (value := getattr(options, name))}
    dependence = [None if choice == "none" else choice for choice in options.dependence]
    values = vars(options) | {
        "w": w,
        "w_outcome": w_outcome,
        "groups": options.random_effects,
        "mundlak": "own" if mundlak == ["own"] else mundlak,
        "dependence": dependence[0] if len(dependence) == 1 else dependence,
        "family": family,
        "errors": spsel.Errors(**errors) if errors else None,
    }
    if options.selection_family is None:
        del values["selection_family"]

    if options.model == "probit":
        keywords = options_of(spsel.SpatialProbit, values)
        return spsel.SpatialProbit(options.selection, data, **keywords)
    model = MODELS[options.model]
    outcomes = _one_or_several(_outcomes(options))
    keywords = options_of(model, values)
    return getattr(spsel, model.__name__)(options.selection, outcomes, data, **keywords)


def _outcomes(options: argparse.Namespace) -> list[str]:
    """Return the outcomes' formulas: all for a switching regression, and else the last given."""
    return options.outcome if options.model == "switching" else options.outcome[-1:]


def _one_or_several(values: list[str]) -> str | tuple[str, ...]:
    """Return a repeatable flag's values as Python takes them: one alone, or several in a tuple."""
    return values[0] if len(values) == 1 else tuple(values)


def _number(text: str) -> float:
    """Read the value that ``--fix`` gives a parameter."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--fix takes a block, a term and a number, not {text!r}.") from None


def _read_data(options: argparse.Namespace) -> pd.DataFrame:
    """Read the columns that the flags and formulas name. Ids are read as labels, not numbers."""
    formulas = [
        options.selection,
        *_outcomes(options),
        options.variance or "",
        options.subset or "",
    ]
    words = _variables(" ".join([*formulas, *(options.endogenous or [])]))
    columns_or_numbers = options.sample_weights, options.lower, options.upper
    words += [name for name in columns_or_numbers if isinstance(name, str)]
    clusters = [key for key in options.cluster or [] if key != options.time]
    ids = options.unit, options.group, options.random_effects, *clusters
    keys = [key for key in (*ids, options.time) if key]
    keys += options.coordinates or []
    return read_table(
        options.data,
        encoding=options.encoding,
        decimal=options.decimal,
        sheet=options.sheet,
        labels=[key for key in ids if key not in words],
        expected=words + keys,
        needed=lambda name: name in words or name in keys,
    )


def _variables(formulas: str) -> list[str]:
    """Return the names in the formulas' text that may be columns of the data.

    A function or a method that is called is left out, so ``log(x)`` and ``x.notna()`` give only x.
    A dotted name gives each of its beginnings, and Stata's ``c.age`` or ``i.age`` also gives age.
    """
    names: list[str] = []
    for *quoted, bare, called in _WORD.findall(formulas):
        parts = bare.split(".")[: -1 if called else None]
        names += parts[1:2] if parts[:1] in (["c"], ["i"]) else []  # as in Stata's c.age
        names += [*quoted, *(".".join(parts[: i + 1]) for i in range(len(parts)))]
    return [name for name in names if name and (name != "np" or "np." not in formulas)]


def _check_options(options: argparse.Namespace) -> None:
    """Refuse flags that contradict each other, or that would be ignored."""
    has_file = options.weights or options.weights_outcome
    of_outcome = ["outcome", "weights_outcome", "endogenous", "selection_family", "method", *ERRORS]
    if options.family != "ordered":
        of_outcome.append("family")
    for name in of_outcome:
        if options.model == "probit" and getattr(options, name):
            raise InputError(
                f"--model probit fits the selection equation alone, so --{name.replace('_', '-')} "
                "does not apply. For a binary outcome, use another model with --family probit."
            )
    if len(_outcomes(options)) > 2 and options.selection_family != "ordered":
        raise InputError("Give --outcome once for both regimes, or twice: untreated, then treated.")
    if options.family != "censored" and (options.lower, options.upper) != (None, None):
        raise InputError("--lower and --upper are the limits of --family censored.")
    if options.model == "sample" and options.selection_family:
        raise InputError("--selection-family needs --model treatment or switching.")
    if options.effects_out and options.effects_out.resolve() in map(Path.resolve, options.out):
        raise InputError("--effects-out and --out name the same file. Rename one.")
    if options.save_effects and ".spsel" not in [path.suffix.lower() for path in options.out]:
        raise InputError("--save-effects needs --out with a file that ends in .spsel.")
    if options.mundlak and options.no_mundlak:
        raise InputError("Give --mundlak or --no-mundlak, not both.")
    for name in ("symmetrize", "binary", "match_by", "weights_sheet"):
        applies = has_file or (name == "symmetrize" and options.coordinates)
        if not applies and getattr(options, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} needs a file of weights (--weights).")
    if not (has_file or options.group or options.coordinates) and options.normalize:
        raise InputError("--normalize needs weights (--weights, --group or --coordinates).")
    has_map = _is_map(options.weights) or _is_map(options.weights_outcome)
    if options.rule and not has_map:
        raise InputError("--rule needs a map of polygons (--weights).")
    for name in _NEARNESS:
        if not (has_map or options.coordinates) and getattr(options, name) is not None:
            raise InputError(f"--{name} needs --coordinates, or a map (--weights).")
    if options.coordinates and options.k is None and options.band is None:
        raise InputError("--coordinates needs --k (the nearest) or --band (within a distance).")
    if options.coordinates and not options.metric and named_degrees(options.coordinates):
        raise InputError(
            "By their names the coordinates are degrees. Give --metric haversine, with a band in "
            "kilometres, or --metric euclidean if they lie on a plane."
        )


def _is_map(path: Path | None) -> bool:
    """Return whether a file is named, and has the ending of a map."""
    return path is not None and path.suffix.lower() in MAPS


def _read_weights(path: Path | None, options: argparse.Namespace) -> Weights | None:
    """Read the network in a file, or return None if no file was named."""
    if path is None:
        return None
    if not (path.suffix or path.exists()):
        raise InputError(
            f"There is no file {path} with a network. For a column of sampling weights, use "
            "--sample-weights; to link the members of a column's groups, --group."
        )
    of_map = ("unit", "rule", *_NEARNESS) if _is_map(path) else ()
    return Weights.read(
        path,
        time=options.time,
        normalize=_normalization(options),
        symmetrize=options.symmetrize,
        binary=options.binary,
        match_by=options.match_by,
        encoding=options.encoding,
        decimal=options.decimal,
        sheet=options.weights_sheet if path.suffix.lower() in (*EXCEL, *MAPS) else None,
        **{name: getattr(options, name) for name in of_map},
    )


def _normalization(options: argparse.Namespace) -> Normalization:
    """Return how to normalise the weights: by row unless a flag says, and None for ``none``."""
    return None if options.normalize == "none" else options.normalize or "row"


def _report(results: spsel.Results, shown: set[str]) -> None:
    """Print the summary, and add its warnings to ``shown`` so that they are not printed again."""
    _print(results.summary())
    shown.update(str(alert) for alert in results.warnings)


def _print(text: object) -> None:
    """Print to standard output, and carry on if its reader has gone."""
    try:
        print(text, flush=True)
    except BrokenPipeError:  # as after "| head"; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextlib.contextmanager
def _plain_warnings() -> Iterator[set[str]]:
    """Print each warning as one line at the end, unless it was added to the set yielded."""
    shown: set[str] = set()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SpselWarning)
        try:
            yield shown
        finally:
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                if message not in shown:
                    _say("warning", message)


def _say(level: str, message: object) -> None:
    """Print one line on standard error, with no control character from the user's files.

    ``level`` is "error" or "warning". Python's arguments in the message are rewritten as flags.
    """
    line = "".join(char if char.isprintable() else " " for char in str(message))
    print(f"spsel: {level}: {_PYTHON_OPTION.sub(_as_flag, line)}", file=sys.stderr)


def _as_flag(option: re.Match[str]) -> str:
    """Return a match of `_PYTHON_OPTION` as it is typed on the command line.

    So ``cov_type='robust'`` becomes ``--cov-type robust``. The match's groups are the name, a
    quoted value, the two values of a pair, a degree, and the word None.
    """
    flag = "random-effects" if option[1] == "groups" else option[1].replace("_", "-")
    if option[0] == "pooled=False":
        return "--no-pooled"
    return " ".join(filter(None, [f"--{flag}", *option.groups()[1:-1], option[6] and "none"]))
