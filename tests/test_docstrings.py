"""The examples in the docstrings. They may use the names below."""

import doctest
import inspect

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import spsel

pytestmark = pytest.mark.filterwarnings("ignore::spsel.SpselWarning")


def test_the_examples_print_what_they_show():
    women, selection = spsel.datasets.mroz(), "lfp ~ educ + age + kids5 + nwifeinc"
    res = spsel.SampleSelection(selection, "log(wage) ~ educ + exper", women).fit("ml")
    treated = spsel.simulate.ding_egger(400, 1, kind="treatment").model(w=None).fit()
    names = {"spsel": spsel, "pd": pd, "np": np, "women": women, "selection": selection}
    names |= {"res": res, "treated": treated, "jnp": jnp, "Weights": spsel.Weights}
    public = {x for name in spsel.__all__ if callable(x := getattr(spsel, name))}
    runner = doctest.DocTestRunner()
    for each in public | {base for x in public for base in getattr(x, "__bases__", ())}:
        if inspect.getmodule(each).__name__.startswith("spsel"):
            for example in doctest.DocTestFinder().find(each, globs=dict(names)):
                runner.run(example)
    assert runner.tries > 20 and not runner.failures
