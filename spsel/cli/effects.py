"""The average effects that ``spsel fit --effects`` prints and writes."""

import pandas as pd

from spsel._utils.messages import p_cell
from spsel.report.typesetting import Table, number
from spsel.results.results import Results

NUMBERS = ["estimate", "std_error", "statistic", "p_value", "lower", "upper"]


def collect(results: Results) -> pd.DataFrame:
    """The treatment's effects, if there is one, and then the marginal effects."""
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
    found = pd.concat(tables, ignore_index=True)
    if "category" in found:  # of an ordered left side
        found["on"] += (
            (" = " + found["category"].dropna().astype(str)).reindex(found.index).fillna("")
        )
    found = found[["on", "variable", "effect", "change", *NUMBERS]]
    found.attrs["warnings"] = tuple(dict.fromkeys(warned))
    return found


def typeset(effects: pd.DataFrame) -> Table:
    """Without the rows that are 0 by construction, or only repeat the direct effect."""
    sections: dict[str, list[list[str]]] = {}
    for (on, variable), table in effects.groupby(["on", "variable"], sort=False):
        rows = table.set_index("effect")
        if not rows[["estimate", "std_error"]].any(axis=None, skipna=False):
            continue
        if "within" in rows.index:
            value = rows["estimate"]
            repeats = ["within"] * bool(value["within"] == value["direct"])
            rows = rows.drop(repeats + ["spillover", "total"] * bool(value["spillover"] == 0))
        for effect, row in rows.iterrows():
            change = row["change"].partition(", neighbours'")[0]
            cells = [number(row[name]) for name in ("estimate", "std_error", "lower", "upper")]
            cells.insert(2, p_cell(row["p_value"]))
            is_alone = effect == "direct" and (rows.index == "direct").all()
            name = f"{variable} ({change})" + f": {effect}" * (not is_alone)
            sections.setdefault(f"On the {on}", []).append([name, *cells])
    held = effects["change"].str.contains(", neighbours'").any()
    return Table(
        title="Average effects",
        header=["", "estimate", "std err", "P>|z|", "[2.5%", "97.5%]"],
        sections=list(sections.items()),
        notes=["A regressor's effects on the outcome hold the neighbours' treatment fixed."]
        * int(held)
        + list(effects.attrs.get("warnings", ())),
    )
