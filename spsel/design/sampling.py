"""How the rows were sampled: their weights, and the clusters that are independent."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError, SpselWarning
from spsel._utils.messages import counted, listing
from spsel.design.design import Design
from spsel.io import doubts
from spsel.io.frames import column, numbers
from spsel.weights.ids import factorize, is_blank


def read_sample_weights(data: pd.DataFrame, name: Hashable, has_network: bool) -> np.ndarray:
    """The column as numbers, not yet checked: a row that is dropped needs no weight."""
    if has_network:
        raise InputError(
            "sample_weights= has no agreed meaning with a network, where a row cannot stand for "
            "others. Leave out one of the two; without the network, cluster= allows for "
            "dependence within groups."
        )
    weights = numbers(column(data, name), f"The column of sample weights, {name!r},")
    if not weights.any():
        raise InputError(f"Every sample weight in {name!r} is 0, which leaves no row to fit.")
    return weights


def check_sample_weights(weights: np.ndarray, name: Hashable, labels: pd.Index) -> None:
    faults = {"missing": np.isnan(weights), "negative": weights < 0, "infinite": np.isinf(weights)}
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(
                f"The sample weight {name!r} is {fault} in {counted(int(rows.sum()), 'row')}, at "
                f"index {listing(labels[rows])}. Give each row a positive weight, or 0 to drop it."
            )


def read_clusters(data: pd.DataFrame, name: Hashable, used: np.ndarray) -> np.ndarray:
    """Each row's cluster, from 0. Only the ``used`` rows need one; the others get -1."""
    if isinstance(name, list | tuple) and not (isinstance(name, tuple) and name in data.columns):
        raise InputError(
            "cluster= takes the name of one column. For nested levels name the widest; two-way "
            "clustering is not available."
        )
    values = column(data, name)[used]
    if (blank := is_blank(values)).any():
        raise InputError(
            f"The cluster {name!r} is missing in {counted(int(blank.sum()), 'row')}, at index "
            f"{listing(data.index[used][blank])}. Fill it in, or drop those rows."
        )
    codes = np.full(len(data), -1)
    codes[used], labels = factorize(values, f"The cluster {name!r}")
    if len(labels) < 2:
        raise InputError(
            f"The cluster {name!r} has one value only, and a clustered covariance needs many. "
            "Name a finer grouping, or leave cluster= out."
        )
    return codes


def doubt_clusters(design: Design) -> tuple[SpselWarning, ...]:
    """Warnings about codes and spellings among a fit's clusters."""
    if design.sampling.clusters is None:
        return ()
    name = design.sampling.clusters_column
    codes, labels = factorize(
        column(design.source.data, name)[design.sampling.clusters >= 0], str(name)
    )
    found = doubts.about(name, pd.Series(labels[codes]), lumped=True)
    return tuple(alert for alert in found if str(alert) not in map(str, design.alerts))
