"""One table of text cells, written as plain text, HTML or LaTeX."""

import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field

from spsel._utils.exceptions import InputError

MIN_WIDTH = 78  # in characters, of wrapped text and of a table that has a preamble
# What a line never breaks: a name, a quoted name, a short call. It may end after a plus.
WORD = re.compile(r"""((?:`[^`]*`|(?<=\w)\((?:"[^"]*"\)|[^()]{0,40}\))|\de\+\d|[^\s+])+\+?)""")
# Mathematical signs and Greek letters, and below them their LaTeX commands in the same order.
SIGNS = "≥≤≠≈−∞∈∑∂′αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
SIGN_NAMES = """geq leq neq approx mathord- infty in sum partial prime alpha beta gamma delta
varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma sigma tau upsilon varphi chi
psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"""
LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # At the start of a row, these would be read as options of the line break before them.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
    # Quotes would curl, or become accents under babel.
    | {'"': r"\texttt{\symbol{34}}", "`": r"\textasciigrave{}"}
    # pdfLaTeX refuses these, and the other engines' default font drops them.
    | {
        sign: rf"\ensuremath{{\{name}}}"
        for sign, name in zip(SIGNS, SIGN_NAMES.split(), strict=True)
    }
    | {sign: rf"\textsubscript{{{j}}}" for j, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | {sign: rf"\textsuperscript{{{j}}}" for j, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | str.maketrans("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo")
)
NEEDS_T1 = set("ĄąĘęĮįǪǫŲųÐðÞþĐđŊŋ«»‹›‚„˛")  # LaTeX's default font encoding lacks them


@dataclass(frozen=True, repr=False)
class Table:
    """A table that shows itself in a terminal, in a notebook and in a paper."""

    title: str
    header: list[str]
    sections: list[tuple[str, list[list[str]]]]  # a heading, and rows as long as the header
    preamble: list[str] = field(default_factory=list)  # lines above the header
    notes: list[str] = field(default_factory=list)  # paragraphs below the last row

    def as_text(self) -> str:
        """Return the table as fixed-width text."""
        rows = [self.header, *(row for _, section in self.sections for row in section)]
        widths = [max(_width(row[j]) for row in rows) + 2 for j in range(len(self.header))]
        width = max(sum(widths), MIN_WIDTH if self.preamble else 0)
        widths[0] += width - sum(widths)  # the names' column takes any spare room

        def line(row: list[str]) -> str:
            """Lay out a row: its name indented on the left, and the other cells flush right."""
            pads = [" " * (w - _width(cell)) for w, cell in zip(widths, row, strict=True)]
            cells = [pad + _plain(cell) for pad, cell in zip(pads[1:], row[1:], strict=True)]
            return ("  " + _plain(row[0]) + pads[0][2:] + "".join(cells)).rstrip()

        def wrap(paragraphs: list[str]) -> list[str]:
            """Return each paragraph wrapped to the table's width, with a hanging indent."""
            wrapper = textwrap.TextWrapper(max(width, MIN_WIDTH), subsequent_indent="    ")
            wrapper.wordsep_re = WORD
            wrapper.break_long_words = False
            return [wrapper.fill(_plain(paragraph)) for paragraph in paragraphs]

        lines = [*wrap([self.title] if self.title else []), "=" * width]
        if self.preamble:
            lines += [*wrap(self.preamble), "-" * width]
        lines += [line(self.header), "-" * width]
        for heading, section in self.sections:
            lines += [_plain(heading)] if heading else ["-" * width]
            lines += map(line, section)
        return "\n".join([*lines, "=" * width, *wrap(self.notes)])

    def as_html(self) -> str:
        """Return the table as HTML."""

        def line(row: list[str], tag: str = "td", style: str = "") -> str:
            """Return a table row whose cells have this ``tag`` and this further CSS ``style``."""
            cells = [
                f'<{tag} style="text-align:{"right" if j else "left"};white-space:pre;{style}">'
                f"{html.escape(cell)}</{tag}>"
                for j, cell in enumerate(row)
            ]
            return f"<tr>{''.join(cells)}</tr>"

        def paragraph(lines: list[str]) -> str:
            return f"<p>{'<br>'.join(map(html.escape, lines))}</p>" if lines else ""

        body = []
        for heading, section in self.sections:
            body.append(
                f'<tr><th colspan="{len(self.header)}" style="text-align:left;'
                f'border-top:1px solid">{html.escape(heading)}</th></tr>'
            )
            body += map(line, section)
        parts = [
            # Without these classes a notebook reads the text between two $ signs as mathematics.
            '<div class="tex2jax_ignore mathjax_ignore">',
            f"<p><strong>{html.escape(self.title)}</strong></p>" if self.title else "",
            paragraph(self.preamble),
            f"<table><thead>{line(self.header, 'th')}</thead><tbody>",
            *body,
            "</tbody></table>",
            paragraph(self.notes),
            "</div>",
        ]
        return "\n".join(filter(None, parts))

    def as_latex(self, label: str | None = None) -> str:
        """Return the table as LaTeX, which needs ``booktabs``.

        With a ``label``, the paper's text can refer to the table.
        """
        if label is not None and not re.fullmatch(r"[A-Za-z0-9_:./-]+", str(label)):
            raise InputError(
                f"A label may hold only unaccented letters, digits and _ : . / -, not {label!r}."
            )

        def line(row: list[str]) -> str:
            return " & ".join([_latex(row[0]), *map(_latex_number, row[1:])]) + r" \\"

        def paragraph(lines: list[str]) -> list[str]:
            """Return the LaTeX that sets these lines in small print, as wide as the table."""
            text = [_latex(line).replace("+", r"+\allowbreak{}") + r"\par" for line in lines]
            start = r"\par\smallskip\begin{minipage}{\wd0}\footnotesize\raggedright"
            start += r"\hyphenpenalty=10000\exhyphenpenalty=10000\relax"  # names stay whole
            return [start, *text, r"\end{minipage}\par\smallskip"] if lines else []

        n_columns = len(self.header)
        lines = [r"\centering"]
        if self.title or label:
            lines.append(rf"\caption{{{_latex(self.title)}}}")
        if label:
            lines.append(rf"\label{{{label}}}")
        # It is set in a box first, which gives the notes its width. The last stars need room.
        columns = "l" + "r" * (n_columns - 1) + r"@{\hspace{1.2em}}"
        lines += [rf"\sbox0{{\begin{{tabular}}{{{columns}}}", r"\toprule", line(self.header)]

        for heading, section in self.sections:
            lines.append(r"\midrule")
            if heading:
                lines.append(
                    rf"\multicolumn{{{n_columns}}}{{l}}{{\textit{{{_latex(heading)}}}}} \\"
                )
            lines += map(line, section)

        lines += [r"\bottomrule", r"\end{tabular}}", *paragraph(self.preamble), r"\usebox0"]
        lines += [*paragraph(self.notes), r"\end{table}"]
        return "\n".join([r"\begin{table}", *_latex_fallbacks("".join(lines)), *lines])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def number(value: float, decimals: int = 4, digits: int = 2) -> str:
    """Format a number with fixed ``decimals``, or with an exponent where those do not suit it.

    They suit a number below a million of which they show at least ``digits`` significant digits.
    NaN is written "n/a".
    """
    if math.isnan(value):
        return "n/a"
    visible = not digits or value == 0 or abs(value) >= 10.0 ** (digits - 1 - decimals)
    if visible and abs(value) < 1e6:
        return f"{value:.{decimals}f}"
    return f"{value:.{max(decimals - 2, 1)}e}"


def _plain(text: str) -> str:
    """Replace line breaks and terminal control codes, which would break the layout, by spaces."""
    return "".join(" " if unicodedata.category(c) == "Cc" else c for c in text)


def _width(text: str) -> int:
    """Return the text's width in a terminal: 2 for an East Asian sign, 0 for a combining mark."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def _latex(text: str) -> str:
    """Escape the text so that LaTeX prints it as it is."""
    escaped = unicodedata.normalize("NFC", _plain(text)).translate(LATEX_ESCAPES)
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)  # a pair would merge into one sign


def _latex_fallbacks(text: str) -> Iterator[str]:
    """Yield the LaTeX lines that let pdfLaTeX set any character of the text, within this table.

    They switch to the T1 font encoding if a letter needs it, and have the code of an unknown
    character printed in its place.
    """
    if NEEDS_T1 & set(text):
        yield r"\ifdefined\Umathchar\else\def\encodingdefault{T1}\normalfont\fi"
    for sign in sorted(sign for sign in set(text) if not sign.isascii()):
        name = rf"\csname u8:\detokenize{{{sign}}}\endcsname"
        yield rf"\expandafter\providecommand{name}{{[U+{ord(sign):04X}]}}"


def _latex_number(cell: str) -> str:
    """Return a cell in LaTeX, with true minus signs, and stars raised and out of the alignment."""
    digits = cell.rstrip("* ")
    stars = cell[len(digits) :].strip()
    text = "$-$".join(map(_latex, re.split(r"^-|(?<=[\[ ])-(?=\d)", digits)))
    return text + (rf"\rlap{{$^{{{stars}}}$}}" if stars else "")
