"""Selection models for units linked in space or by a network."""

from importlib.metadata import version

from spsel import datasets, montecarlo, simulate
from spsel._utils.exceptions import (
    ApproximationWarning,
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    InputError,
    SpecificationWarning,
    SpselWarning,
    WeightsWarning,
)
from spsel.bayes.density import joint_model
from spsel.bayes.prior_options import JointPrior, Prior
from spsel.bounds import LeeBounds, lee_bounds
from spsel.design.errors import Errors
from spsel.families import Censored
from spsel.models import SampleSelection, SpatialProbit, SwitchingRegression, TreatmentSelection
from spsel.report.compare import compare, plot_coefficients
from spsel.report.ranking import rank
from spsel.report.sensitivity import Sensitivity
from spsel.results.loading import load
from spsel.results.results import Results
from spsel.weights.weights import Weights

__version__ = version("spsel")

__all__ = [
    "ApproximationWarning",
    "BoundaryWarning",
    "Censored",
    "ConvergenceWarning",
    "DataWarning",
    "Errors",
    "IdentificationWarning",
    "InputError",
    "JointPrior",
    "LeeBounds",
    "Prior",
    "Results",
    "SampleSelection",
    "Sensitivity",
    "SpatialProbit",
    "SpecificationWarning",
    "SpselWarning",
    "SwitchingRegression",
    "TreatmentSelection",
    "Weights",
    "WeightsWarning",
    "compare",
    "datasets",
    "joint_model",
    "lee_bounds",
    "load",
    "montecarlo",
    "plot_coefficients",
    "rank",
    "simulate",
]
