"""Lee's bounds, against sorted outcomes, a bootstrap and a known effect."""

import numpy as np
import pandas as pd
import pytest
from issued import warns
from scipy import stats

import spsel
from spsel.estimators import trimming


def trial(rows=3000, gains=(0.2, -0.2), sites=60):
    """The effect is 1, and equals the lower bound. Each cell's selection gains its own share."""
    rng = np.random.default_rng(0)
    cell = rng.integers(len(gains), size=rows)
    offer = rng.integers(2, size=rows)
    site = rng.integers(sites, size=rows)
    gain = np.array(gains)[cell]
    rank = rng.uniform(size=rows)
    y = offer + cell + np.sign(gain) * stats.norm.ppf(rank)
    return pd.DataFrame(
        {
            "y": np.where(rank < 0.6 + gain * offer, y, np.nan),
            "shock": offer * rng.normal(size=sites)[site],
            "offer": offer,
            "cell": cell,
            "site": site,
            "weight": rng.integers(1, 6, rows),
        }
    )


def ends(bounds):
    return [bounds.lower, bounds.upper]


def test_each_cell_trims_the_arm_that_has_more_selection_there():
    """Of 100 rows in each arm, 60 and 80 are selected in one cell, and 90 and 30 in the other."""
    values = np.random.default_rng(0).normal(size=(2, 2, 100))
    values[np.arange(100) >= np.array([[60, 80], [90, 30]])[..., None]] = np.nan
    cell, offer, _ = np.indices(values.shape).reshape(3, -1)
    data = pd.DataFrame({"y": values.ravel(), "offer": offer, "cell": cell})
    ranked = np.sort(values)
    raised = np.array([ranked[0, 1, :60].mean(), ranked[0, 1, 20:80].mean()])
    lowered = np.array([ranked[1, 0, 60:90].mean(), ranked[1, 0, :30].mean()])
    expected = 60 * (raised - np.nanmean(values[0, 0])) + 30 * (np.nanmean(values[1, 1]) - lowered)
    bounds = spsel.lee_bounds("y ~ offer", data, by="cell")
    np.testing.assert_allclose(ends(bounds), expected / 90)
    assert bounds.trimmed == pytest.approx((20 + 60) / (80 + 90))
    assert "the treated in 1 cell, the untreated in 1" in " ".join(repr(bounds).split())


def test_the_bound_finds_an_effect_that_lies_on_it():
    bounds = spsel.lee_bounds("y ~ offer", trial(100_000), by="cell")
    assert abs(bounds.lower - 1) < 3 * bounds.lower_std_error


def test_swapping_the_arms_mirrors_the_bounds():
    bounds = spsel.lee_bounds("y ~ offer", trial(), by="cell")
    mirrored = spsel.lee_bounds("y ~ I(offer == 0)", trial(), by="cell")
    np.testing.assert_allclose(ends(mirrored), [-bounds.upper, -bounds.lower])
    np.testing.assert_allclose(mirrored.bse, bounds.bse[::-1])


def test_a_weight_counts_as_so_many_rows_of_one_cluster():
    data = trial(600).rename_axis("row").reset_index()
    weighted = spsel.lee_bounds("y ~ offer", data, by="cell", sample_weights="weight")
    copies = data.loc[data.index.repeat(data["weight"])].reset_index(drop=True)
    repeated = spsel.lee_bounds("y ~ offer", copies, by="cell", cluster="row")
    np.testing.assert_allclose([*ends(weighted), *weighted.bse], [*ends(repeated), *repeated.bse])


@pytest.mark.parametrize(
    "options",
    [{}, {"by": "cell"}, {"by": "cell", "sample_weights": "weight", "cluster": "site"}],
    ids=["plain", "cells", "cells, weights and clusters"],
)
def test_the_standard_errors_are_the_bootstraps(options):
    data = trial(gains=(0.2, -0.2) if options else (0.2,)).eval("y = y + shock")
    group = data["site"].to_numpy() if "cluster" in options else np.arange(len(data))
    weight = data["weight"].to_numpy() if "sample_weights" in options else 1
    y, offer, cell = (data[name].to_numpy() for name in ("y", "offer", "cell"))
    rows = trimming.Trial(np.nan_to_num(y), offer == 1, ~np.isnan(y), weight, cell, group)
    count = 200
    multipliers = np.random.default_rng(1).exponential(size=(count, group.max() + 1))
    draws = [
        [bound.value for bound in trimming.bounds(rows._replace(weight=weight * by_group[group]))]
        for by_group in multipliers
    ]
    errors = spsel.lee_bounds("y ~ offer", data, **options).bse
    np.testing.assert_allclose(errors, np.std(draws, axis=0), rtol=3 / np.sqrt(2 * count))


def test_without_selection_the_interval_is_that_of_a_difference_in_means_with_t():
    data = trial(sites=6).fillna({"y": 0.5}).eval("y = y + shock")

    def difference(rows):
        return rows.groupby("offer")["y"].mean().diff()[1]

    left_out = [difference(data[data["site"] != site]) for site in range(6)]
    reach = stats.t.isf(0.025, 5) * np.sqrt(5 * np.var(left_out))
    limits = spsel.lee_bounds("y ~ offer", data, cluster="site").conf_int()
    np.testing.assert_allclose(limits, difference(data) + reach * np.array([-1, 1]))


def test_an_arm_in_one_cluster_has_no_standard_error():
    data = trial().eval("site = site * offer + offer")
    with warns(spsel.IdentificationWarning, "single", "cluster", "arm"):
        bounds = spsel.lee_bounds("y ~ offer", data, cluster="site")
    assert bounds.bse.isna().all() and bounds.conf_int().isna().all()
    assert "n/a" in repr(bounds)


def test_a_code_for_missing_is_reported():
    with warns(spsel.DataWarning, -99, "missing"):
        spsel.lee_bounds("y ~ offer", trial().fillna(-99))


def test_the_interval_is_imbens_and_manskis_on_lees_own_variances():
    """The jackknife differs from a trimmed mean's asymptotic variance by order 1 / n."""
    data = trial(gains=(0.05,))
    seen = [data["y"][data["offer"] == arm].dropna().to_numpy() for arm in (0, 1)]
    sizes = data.groupby("offer").size().to_numpy()
    rates = np.array([len(values) for values in seen]) / sizes
    share = rates[0] / rates[1]
    ranked = np.sort(seen[1])
    count = round(share * len(ranked))
    errors = []
    for kept, cutoff in (ranked[:count], ranked[count - 1]), (ranked[-count:], ranked[-count]):
        gap = (cutoff - kept.mean()) ** 2
        of_trimmed = (kept.var() + gap * (1 - share)) / count
        of_share = gap * ((1 - rates) / (rates * sizes)).sum()
        errors.append(np.sqrt(of_trimmed + of_share + seen[0].var() / len(seen[0])))
    bounds = spsel.lee_bounds("y ~ offer", data)
    np.testing.assert_allclose(bounds.bse, errors, rtol=0.01)

    lower, upper = bounds.conf_int(0.1)
    reach = (bounds.lower - lower) / bounds.lower_std_error
    assert upper == pytest.approx(bounds.upper + reach * bounds.upper_std_error)
    width = (bounds.upper - bounds.lower) / bounds.bse.max()
    assert stats.norm.cdf(reach + width) - stats.norm.cdf(-reach) == pytest.approx(0.9)


def test_a_selected_row_without_an_outcome_counts_in_the_rate_of_selection():
    """A second copy of each row, whose outcome was not recorded, tells nothing new."""
    data = trial().assign(works=lambda rows: rows["y"].notna()).reset_index(names="row")
    doubled = pd.concat([data, data.assign(y=np.nan)], ignore_index=True)
    plain = spsel.lee_bounds("y ~ offer", data, by="cell")
    bounds = spsel.lee_bounds("y ~ offer", doubled, "works", by="cell", cluster="row")
    np.testing.assert_allclose([*ends(bounds), *bounds.bse], [*ends(plain), *plain.bse])
    assert bounds.trimmed == pytest.approx(plain.trimmed)
    assert f"No outcome:   {data['works'].sum():,}" in repr(bounds)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"by": []}, "names no column"),
        ({"by": ()}, "names no column"),
        ({"by": "blank"}, "No row has a value"),
        ({"by": ["cell", "blank"]}, "No row has a value"),
        ({"by": "offer"}, "wider cells"),
        ({"by": "cel"}, "cell"),
        ({"by": np.array(["cell"])}, "name of a column"),
        ({"cluster": []}, "one column"),
        ({"selected": "blank"}, "blank"),
        ({"selected": ["cell"]}, "selected"),
    ],
)
def test_options_that_name_nothing_are_refused(options, cause):
    with pytest.raises(spsel.InputError, match=cause):
        spsel.lee_bounds("y ~ offer", trial(200).assign(blank=np.nan), **options)
