"""Predictions and effects equal their simulation, in models that cover every pair of features."""

import functools
import re

import pytest
from uncompiled import uncompiled

import spsel

from .cases import Case
from .comparison import Reported, Simulated, compare, questions
from .features import MODELS, VALUES, Features, allowed, allowed_pairs, pairs_in
from .terms import LEFT_SIDES, Columns

ASKED = [
    pytest.param(model, question, id=f"{model}-{question}")
    for model in MODELS
    for question in questions(Case(model))
]


@functools.cache
def reported(model: Features) -> Reported:
    case = Case(model)
    return Reported(case, case.results(), on_every_column=False)


@functools.lru_cache(maxsize=1)  # each holds its errors
def simulated(model: Features) -> Simulated:
    return Simulated(reported(model).case)


def assert_agrees(table):
    assert len(table)
    assert not table["is_wrong"].any(), table[table["is_wrong"]].tail(20).to_string()


def test_the_models_cover_every_pair_that_is_allowed():
    is_allowed = allowed()
    for model in MODELS:
        assert is_allowed[tuple(map(tuple.index, VALUES.values(), model))], model
    assert allowed_pairs() == pairs_in(MODELS)


@pytest.mark.parametrize(("model", "question"), ASKED)
def test_an_answer_equals_its_simulation(model, question):
    with uncompiled():
        assert_agrees(compare(question, reported(model), simulated(model)))


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS[::9], ids=str)
def test_so_it_does_when_compiled_and_on_every_column(model):
    """For a few models only, since compiling takes most of a minute for each."""
    case = Case(model)
    answers = Reported(case, case.results())
    for question in questions(case):
        assert_agrees(compare(question, answers, simulated(model)))


# Models that fit some rows of a network, or whose errors do not spread, each with its options.
# Those with a past are then fitted by the likelihood that has random effects.
APART = {"subset": "inside", "dependence": None}
PARTS_OF_NETWORKS = [
    ("probit none point error x none discrete", APART),
    ("treatment gaussian point error x both slope lag", APART),
    ("sample gaussian nlls error x both slope groups", APART | {"subset": "chosen"}),
    ("treatment probit point error s none percent", {"dependence": None}),
    ("treatment poisson point error x both slope dynamic", {"dependence": None}),
    ("probit none point error x both discrete absorbing", {"dependence": None}),
    ("switching gaussian bayes error x both discrete", {"subset": "inside"}),
    ("sample gaussian bayes lag x none slope", {"subset": "inside"}),
    ("sample gaussian point error x none slope", {"dependence": ("error", None)}),
]


@pytest.mark.parametrize(("line", "options"), PARTS_OF_NETWORKS, ids=str)
@pytest.mark.slow
def test_so_it_does_for_a_subset_and_for_errors_that_do_not_spread(line, options):
    case = Case(Features.read(line), **options)
    answers = Reported(case, case.results(), on_every_column=False)
    simulation = Simulated(case)
    with uncompiled():
        for question in questions(case):
            assert_agrees(compare(question, answers, simulation))


def test_an_effect_that_would_return_from_a_units_own_row_outside_is_refused():
    case = Case(Features.read("sample gaussian nlls error x both slope groups"), **APART)
    with uncompiled(), pytest.raises(spsel.InputError, match="whole units"):
        case.results().marginal_effects("x")


def left_as_fitted(pattern: str) -> type[Columns]:
    """Columns of which one kind does not follow a change in the table."""

    class Stale(Columns):
        def column(self, term):
            if self.changed is not self.fitted and re.fullmatch(pattern, term):
                return self.as_fitted(term)
            return super().column(term)

    return Stale


class MovingControls(Columns):
    """The mean of another equation's regressor follows that regressor."""

    def is_held(self, function, argument):
        is_control = argument not in (*self.terms, *LEFT_SIDES) and not self.holds_summaries
        return super().is_held(function, argument) and not is_control


ADOPTION = next(x for x in MODELS if x.absorbing and x.levels and x.groups and x.offset)
NEIGHBOURS = next(x for x in MODELS if x.method == "nlls" and x.neighbours == "s" and x.lag)
SPREAD = next(x for x in MODELS if x.method == "nlls" and x.means == "both" and x.effects)
FAULTS = {
    "power": (ADOPTION, "marginal_effects", left_as_fitted(r"I\(.*")),
    "interaction": (ADOPTION, "treatment_effects", left_as_fitted(r"s:x|x:s")),
    "unit mean": (ADOPTION, "marginal_effects", left_as_fitted(r"mean\(.*")),
    "group mean": (ADOPTION, "marginal_effects", left_as_fitted(r"group_mean\(.*")),
    "first value": (ADOPTION, "marginal_effects", left_as_fitted(r"first\(.*")),
    "control": (ADOPTION, "marginal_effects", MovingControls),
    "time since adoption": (ADOPTION, "treatment_effects", left_as_fitted(r"since\(s\)")),
    "lag": (NEIGHBOURS, "marginal_effects", left_as_fitted(r"lag\(x\)")),
    "neighbours' regressor": (NEIGHBOURS, "marginal_effects", left_as_fitted(r"W\(x\)")),
    "neighbours' treatment": (NEIGHBOURS, "treatment_effects", left_as_fitted(r"W\(s\)")),
    "neighbours' mean": (SPREAD, "marginal_effects", left_as_fitted(r"W\(mean\(.*")),
    "offset": (ADOPTION, "predict_changed", left_as_fitted(r"offset\(q\)")),
    "fixed effect": (SPREAD, "predict_changed", left_as_fitted("k")),
}


@pytest.mark.parametrize(("model", "question", "columns"), FAULTS.values(), ids=FAULTS)
def test_a_fault_in_any_kind_of_term_is_caught(model, question, columns):
    """The comparison is symmetric, so the fault is put where that is cheap: in the oracle."""
    answers = reported(model)
    with uncompiled():
        assert compare(question, answers, Simulated(answers.case, columns))["is_wrong"].any()
