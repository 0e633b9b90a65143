"""The options of the ``spsel`` command."""

import argparse
import os
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn, get_args

from spsel._utils.devices import PLATFORMS
from spsel.builder.specification import CHOICES
from spsel.design.errors import TAILS
from spsel.design.system import Dependence, UnitEffects
from spsel.families import FAMILIES
from spsel.families.series import BASES
from spsel.models import MODELS

_SAMPLING = ("sampler", "draws", "warmup", "chains", "algorithm", "imputation")
# The flags that go to the model's fit() under their own names.
FIT_OPTIONS = (
    *_SAMPLING,
    "cov_type",
    "rho_from",
    "degree",
    "basis",
    "by_period",
    "pooled",
    "log_likelihood",
    "device",
)
_COV_TYPES = ("murphy-topel", "robust", "jackknife", "latent", "hessian", "opg", "classical")
ERRORS = ("tails", "skewed", "variance", "serial", "shrink")  # the flags that go to spsel.Errors


class _Parser(argparse.ArgumentParser):
    """A parser whose errors take one line, without the long text on usage."""

    def error(self, message: str) -> NoReturn:
        """Print the message in one line, and exit with status 2."""
        self.exit(2, f"spsel: error: {message}. See {self.prog} --help.\n")


def _path(text: str) -> Path:
    """Read a path, and expand a leading ``~`` that the shell has left."""
    return Path(os.path.expanduser(text))  # noqa: PTH111 (Path's own raises for an unknown user)


def _limit(text: str) -> float | str:
    """Read a censoring limit, which is a number or the name of a column."""
    try:
        return float(text)
    except ValueError:
        return text


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line, or exit with status 2 if it is wrong."""
    options = parser().parse_args(argv)
    if options.command == "fit" and options.model != "probit" and not options.outcome:
        _Parser(prog="spsel fit").error("the following arguments are required: --outcome")
    return options


def parser() -> argparse.ArgumentParser:
    """Build the parser of ``spsel demo`` and ``spsel fit``."""
    root = _Parser(prog="spsel", description="Selection models for linked units.")
    root.add_argument("--version", action="version", version=f"spsel {version('spsel')}")
    commands = root.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="fit high-yield seed to the RiceFarms panel")
    demo.add_argument("--seed", type=int, default=0, metavar="N")
    fit = commands.add_parser("fit", help="fit a model to a data file", allow_abbrev=False)
    for add in (_add_model, _add_weights, _add_estimation, _add_files):
        add(fit)
    return root


def _add_model(fit: argparse.ArgumentParser) -> None:
    """Add the data file, and the flags that describe the model, to the ``fit`` command."""
    fit.add_argument(
        "data", type=_path, metavar="DATA", help="CSV, TSV, .dta, .parquet, .xlsx or a map"
    )
    add = fit.add_argument_group("model").add_argument
    add("--model", required=True, choices=[*MODELS, "probit"])
    add("--selection", required=True, metavar="F", help="a formula, such as 'works ~ age + kids'")
    add(
        "--outcome",
        action="append",
        default=[],
        metavar="F",
        help="a formula, such as 'log(wage) ~ age + W(age)'; a probit has none, and switching may "
        "have one for each regime, from the untreated upwards",
    )
    add(
        "--family",
        choices=[name for name in FAMILIES if name != "interval"],
        help="of the outcome; probit if it is binary",
    )
    add("--lower", type=_limit, metavar="X", help="a censored outcome's limit: a number or column")
    add("--upper", type=_limit, metavar="X", help="its upper limit")
    add(
        "--selection-family",
        choices=CHOICES["selection_family"],
        help="ordered for doses of treatment",
    )
    add(
        "--endogenous",
        action="append",
        metavar="F",
        help="a regressor and its instruments, as in 'educ ~ motheduc' (repeatable)",
    )
    add(
        "--dependence",
        nargs="+",
        choices=[*get_args(Dependence), "none"],
        default=["error"],
        help="one for all equations, or the selection's and then the outcome's; default: error",
    )
    add("--subset", metavar="F", help="the rows to fit, as in 'round == 2'; the rest serve W(x)")
    add("--unit", metavar="C", help="the column of ids")
    add("--time", metavar="C", help="the column of periods")
    add(
        "--mundlak",
        action="append",
        metavar="TERM",
        help="give only this a mean (repeatable), or 'own'",
    )
    add("--no-mundlak", action="store_true", help="add no unit means")
    add("--means", choices=CHOICES["means"], default="both", help="how unit means act")
    add("--random-effects", metavar="C", help="the column of groups with correlated effects")
    add("--unit-effects", choices=get_args(UnitEffects), help="how far they act")
    add("--absorbing", action="store_true", help="a unit that is treated stays so")
    add("--tails", choices=TAILS, help="of the own noise; 'normal' stops bayes widening its law")
    add("--skewed", action="store_true", help="let that noise be skewed")
    add("--variance", metavar="F", help="terms in that noise's log variance, as in '~ log(size)'")
    add("--shrink", action="store_true", help="shrink the slopes of --variance towards 0")
    add("--serial", choices=["ar1"], help="let a unit's errors persist")
    add("--missing", choices=CHOICES["missing"], default="drop", help="for incomplete rows")
    add("--sample-weights", metavar="C", help="the column of sampling weights (no network)")


def _add_weights(fit: argparse.ArgumentParser) -> None:
    """Add the flags that read or build the network to the ``fit`` command."""
    group = fit.add_argument_group("weights")
    add_exclusive = group.add_mutually_exclusive_group().add_argument
    add_exclusive(
        "--weights", type=_path, metavar="FILE", help="edges, matrix, .gal, .gwt, .shp, ..."
    )
    add_exclusive("--group", metavar="C", help="link all units that share a value of this column")
    add_exclusive(
        "--coordinates", nargs=2, metavar=("X", "Y"), help="columns to link by --k or --band"
    )
    add = group.add_argument
    add("--k", type=int, metavar="N", help="link each unit to its N nearest")
    add("--band", type=float, metavar="D", help="link the units within this distance")
    add("--metric", choices=["euclidean", "haversine"], help="haversine: degrees in, km out")
    add("--rule", choices=["queen", "rook"], help="for a map's polygons; default: queen")
    add("--weights-outcome", type=_path, metavar="FILE", help="other weights for the outcome")
    add("--normalize", choices=["row", "minmax", "spectral", "none"], help="default: row")
    add("--symmetrize", action=argparse.BooleanOptionalAction, help="add each link's reverse")
    add("--binary", action=argparse.BooleanOptionalAction, help="give every link the weight 1")
    add("--match-by", choices=["id", "position"], help="what the numbers in the weights file are")


def _add_estimation(fit: argparse.ArgumentParser) -> None:
    """Add the flags that choose and tune the estimator to the ``fit`` command."""
    add = fit.add_argument_group("estimation").add_argument
    add(
        "--method",
        choices=["twostep", "bayes", "ml", "nlls"],
        help="default: twostep where it is valid, else ml where that exists, else bayes",
    )
    add("--seed", type=int, default=0, metavar="N")
    add("--device", choices=PLATFORMS, help="default: a GPU, if there is one, for a large model")
    add("--sampler", choices=["gibbs", "nuts"])
    add("--draws", type=int, metavar="N", help="kept draws for each chain")
    add("--warmup", type=int, metavar="N")
    add("--chains", type=int, metavar="N")
    add("--cov-type", choices=_COV_TYPES)
    add("--cluster", action="append", metavar="C", help="cluster by this column (once or twice)")
    add(
        "--fix",
        nargs=3,
        action="append",
        metavar=("BLOCK", "TERM", "VALUE"),
        help="hold a parameter, as in --fix error correlation 0.3 (repeatable)",
    )
    add("--rho-from", choices=["auto", "mean", "residuals"], help="default: auto")
    add("--degree", type=int, metavar="N", help="twostep: terms in the correction; default: 1")
    add("--basis", choices=BASES, help="of those terms; default: normal")
    add("--by-period", action="store_const", const=True, help="a probit and a tau for each period")
    add("--pooled", action=argparse.BooleanOptionalAction, help="ml: or integrate out unit effects")
    add("--algorithm", type=int, choices=range(1, 6))
    add("--imputation", choices=["exact", "marginal"])
    add(
        "--log-likelihood", action="store_const", const=True, help="keep it by row, and print loo()"
    )
    add("--effects", action="store_true", help="print the average treatment and marginal effects")


def _add_files(fit: argparse.ArgumentParser) -> None:
    """Add the flags that name the outputs, or say how to read the inputs, to ``fit``."""
    add = fit.add_argument_group("files").add_argument
    add(
        "--out",
        type=_path,
        action="append",
        default=[],
        metavar="FILE",
        help="write .csv, .json, .tex or a saved result, .spsel (repeatable)",
    )
    add("--save-effects", action="store_true", help="keep small levels' fixed effects in a .spsel")
    add("--effects-out", type=_path, metavar="FILE", help="write those effects as .csv")
    add("--encoding", metavar="NAME", help="of text files without a byte-order mark")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', where it is unclear")
    add("--sheet", metavar="NAME", help="the Excel sheet or map layer of the data")
    add("--weights-sheet", metavar="NAME", help="the Excel sheet or map layer of the weights")
