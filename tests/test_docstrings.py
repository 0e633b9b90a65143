"""The examples in the docstrings. They may use the names below."""

import doctest
import functools
import inspect
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import spsel

pytestmark = pytest.mark.filterwarnings(
    "ignore::spsel.BoundaryWarning",
    "ignore::spsel.DataWarning",
    "ignore::spsel.IdentificationWarning",
    "ignore::spsel.SpecificationWarning",
)

MODULES = spsel, spsel.simulate, spsel.montecarlo, spsel.datasets
PUBLIC = {
    x for module in MODULES for name in module.__all__ if callable(x := getattr(module, name))
}


def test_every_public_class_and_function_has_an_example():
    assert [each.__name__ for each in PUBLIC if ">>>" not in each.__doc__] == []


def test_the_examples_print_what_they_show(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    women, selection = spsel.datasets.mroz(), "lfp ~ educ + age + kids5 + nwifeinc"
    res = spsel.SampleSelection(selection, "log(wage) ~ educ + exper", women).fit("ml")
    treated = spsel.simulate.ding_egger(400, 1, kind="treatment").model(w=None).fit()
    names = {"spsel": spsel, "pd": pd, "np": np, "women": women, "selection": selection}
    names |= {"res": res, "treated": treated, "jnp": jnp, "Weights": spsel.Weights}
    names |= {"functools": functools, "warnings": warnings}
    runner = doctest.DocTestRunner()
    for each in PUBLIC | {base for x in PUBLIC for base in getattr(x, "__bases__", ())}:
        if inspect.getmodule(each).__name__.startswith("spsel"):
            for example in doctest.DocTestFinder().find(each, globs=dict(names)):
                runner.run(example)
    assert runner.tries > 60 and not runner.failures
