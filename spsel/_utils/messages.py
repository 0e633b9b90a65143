"""Pieces of error messages and warnings."""

import difflib
import math
from collections.abc import Hashable, Iterable


def listing(values: Iterable[object], limit: int = 5) -> str:
    """Join the first ``limit`` values for a message, and say how many more there are."""
    items = list(values)
    shown = [repr(str(v)[:60]) if isinstance(v, str) else str(v) for v in items[:limit]]
    rest = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(shown) + rest


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: Hashable, names: Iterable[Hashable]) -> str:
    """Write a sentence that offers the nearest of ``names`` to an unknown name, or lists some."""
    folded = {str(option).casefold(): option for option in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.7)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    shown = ", ".join(repr(option) for option in list(folded.values())[:12])
    return f"It has {shown or 'none'}{', ...' if len(folded) > 12 else ''}."


def p_cell(pvalue: float) -> str:
    """Write a p-value for a table's cell, to three decimals."""
    if math.isnan(pvalue):
        return "n/a"
    return "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def p_text(pvalue: float) -> str:
    """Write a p-value for a sentence, such as "p = 0.032"."""
    return "p < 0.001" if pvalue < 0.001 else f"p = {p_cell(pvalue)}"


def short(value: float) -> str:
    """Write a number for a sentence, to three digits. Thousands are written out."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if 1e3 <= abs(rounded) < 1e9 else f"{value:.3g}"
