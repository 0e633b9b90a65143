"""The average effects that ``spsel fit --effects`` prints and writes.

A variable's *direct* effect is that of a unit's own change, and its *total* effect that of
everybody's. The *spillover* is their difference. The *within* effect changes one row, and holds the
means of its unit and its group.
"""

import pandas as pd

from spsel._utils.messages import p_cell
from spsel.report.typesetting import Table, number
from spsel.results.results import Results

NUMBERS = ["estimate", "std_error", "statistic", "p_value", "lower", "upper"]


def collect(results: Results) -> pd.DataFrame:
    """Return one table of the treatment's effects, if there is one, and the marginal effects.

    The columns are ``on`` (what is affected), ``variable``, ``effect`` (such as "ATE" or "direct"),
    ``change`` (such as "0 to 1") and the `NUMBERS`. ``attrs["warnings"]`` holds the warnings'
    texts.
    """
    facts = results._facts
    tables = []
    warned: list[str] = []
    if facts.kind in ("treatment", "switching"):
        labels = {"on": "outcome", "variable": facts.indicator}
        table = results.treatment_effects().reset_index()
        warned += table.attrs.get("warnings", ())
        tables.append(table.assign(**labels | {"change": table.get("contrast", "0 to 1")}))
    tables.append(results.marginal_effects().reset_index())
    warned += tables[-1].attrs.get("warnings", ())
    effects = pd.concat(tables, ignore_index=True)
    if "category" in effects:  # of an ordered left side
        endings = " = " + effects["category"].dropna().astype(str)
        effects["on"] += endings.reindex(effects.index).fillna("")
    effects = effects[["on", "variable", "effect", "change", *NUMBERS]]
    effects.attrs["warnings"] = tuple(dict.fromkeys(warned))
    return effects


def typeset(effects: pd.DataFrame) -> Table:
    """Lay out the table of `collect` for printing, with a section for each thing affected.

    Rows that are 0 by construction, or only repeat the direct effect, are left out.
    """
    sections: dict[str, list[list[str]]] = {}
    for (on, variable), table in effects.groupby(["on", "variable"], sort=False):
        rows = table.set_index("effect")
        if not rows[["estimate", "std_error"]].any(axis=None, skipna=False):
            continue
        if "within" in rows.index:
            value = rows["estimate"]
            if value["within"] == value["direct"]:
                rows = rows.drop("within")
            if value["spillover"] == 0:
                rows = rows.drop(["spillover", "total"])
        for effect, row in rows.iterrows():
            change = row["change"].partition(", neighbours'")[0]
            cells = [number(row[name]) for name in ("estimate", "std_error", "lower", "upper")]
            cells.insert(2, p_cell(row["p_value"]))
            is_alone = effect == "direct" and (rows.index == "direct").all()
            name = f"{variable} ({change})" if is_alone else f"{variable} ({change}): {effect}"
            sections.setdefault(f"On the {on}", []).append([name, *cells])
    notes = []
    if effects["change"].str.contains(", neighbours'").any():
        notes.append("A regressor's effects on the outcome hold the neighbours' treatment fixed.")
    return Table(
        title="Average effects",
        header=["", "estimate", "std err", "p-value", "[2.5%", "97.5%]"],
        sections=list(sections.items()),
        notes=[*notes, *effects.attrs.get("warnings", ())],
    )
