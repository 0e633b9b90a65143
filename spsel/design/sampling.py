"""Reading and checking of sample weights, clusters and the columns that group the rows.

A `Grouping` holds each row's category, or level, as ``codes``, which are -1 for none, and the
levels' ``labels``. A singleton is a row that is alone in a level of a fixed effect, which therefore
fits it exactly.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spsel._utils.exceptions import IdentificationWarning, InputError, SpselWarning
from spsel._utils.messages import counted, listing
from spsel.design.effects import Grouping
from spsel.design.system import Equation
from spsel.io import doubtful_values
from spsel.io.frames import column, numbers

_FEW_CLUSTERS = 30


def read_sample_weights(data: pd.DataFrame, name: Hashable, has_network: bool) -> np.ndarray:
    """Return the column of sample weights as numbers. Refuse a network, or weights all 0.

    Single weights are not yet checked, because a row that is dropped needs none.
    """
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
    """Refuse missing, negative and infinite weights. ``labels`` names the rows in the message."""
    faults = {"missing": np.isnan(weights), "negative": weights < 0, "infinite": np.isinf(weights)}
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(
                f"The sample weight {name!r} is {fault} in {counted(int(rows.sum()), 'row')}, at "
                f"index {listing(labels[rows])}. Give each row a positive weight, or 0 to drop it."
            )


def read_clusters(data: pd.DataFrame, cluster: object, used: np.ndarray) -> tuple[Grouping, ...]:
    """Return the one or two clusterings that the option ``cluster`` names.

    Only the ``used`` rows need a cluster, and the others get the code -1.
    """
    is_list = isinstance(cluster, list) or (
        isinstance(cluster, tuple) and cluster not in data.columns
    )
    names: Any = cluster if is_list else [cluster]
    if not 0 < len(names) <= 2 or (len(names) == 2 and names[0] == names[1]):
        raise InputError(
            "cluster= takes the name of one column, or a list of two different ones. For nested "
            "levels name the widest."
        )

    clusterings = []
    for name in names:
        clustering = Grouping.of(pd.DataFrame({name: column(data, name)[used]}), [name])
        blank = clustering.codes < 0
        if blank.any():
            raise InputError(
                f"The cluster {name!r} is missing in {counted(int(blank.sum()), 'row')}, at index "
                f"{listing(data.index[used][blank])}. Fill it in, or drop those rows."
            )
        if len(clustering.labels) < 2:
            raise InputError(
                f"The cluster {name!r} has one value only, and a clustered covariance needs many. "
                "Name a finer grouping, or leave cluster= out."
            )
        codes = np.full(len(data), -1)
        codes[used] = clustering.codes
        clusterings.append(clustering._replace(codes=codes))
    return tuple(clusterings)


def doubt_singletons(clusters: Grouping, outcomes: Sequence[Equation]) -> list[SpselWarning]:
    """Return a warning if few clusters remain once the outcomes' singletons are set aside.

    Few is under `_FEW_CLUSTERS`, and under half of the clusters that the outcomes use. Otherwise
    the list is empty.
    """
    seen = np.any([outcome.effects.informative for outcome in outcomes], axis=0)
    alone = np.any([outcome.effects.alone for outcome in outcomes], axis=0)
    if not alone.any():
        return []
    n_seen = len(np.unique(clusters.codes[seen]))
    n_left = len(np.unique(clusters.codes[seen & ~alone]))
    if n_left >= min(_FEW_CLUSTERS, n_seen / 2):
        return []
    message = (
        f"The outcome's slopes rest on {counted(n_left, 'cluster')} of {n_seen:,}. Each row of the "
        "others is a singleton, which its own fixed effect fits exactly. To use those rows, take "
        "wider effects, or random ones with groups=."
    )
    return [IdentificationWarning(message)]


def doubt_levels(grouping: Grouping) -> list[SpselWarning]:
    """Return warnings about codes for missing and doubtful spellings in the grouping's columns."""
    row_labels = grouping.labels[grouping.codes[grouping.codes >= 0]]
    alerts: list[SpselWarning] = []
    for j, name in enumerate(grouping.columns):
        values = pd.Series(row_labels.get_level_values(j))
        alerts += doubtful_values.about(name, values, lumped=True)
    return alerts
