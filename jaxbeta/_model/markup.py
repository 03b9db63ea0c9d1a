"""A table of text as Markdown or LaTeX, in which a user's names stay text.

pandas escapes too little for either: Markdown not at all, and in LaTeX neither < > | nor a leading [.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*'"},  # else an option of the line break before, or a ligature
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\`{}",
    '"': r"\texttt{\char34}",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "ℓ": r"$\ell$",
    "λ": r"$\lambda$",
    "Λ": r"$\Lambda$",
    **{letter: f"$\\{unicodedata.name(letter).split()[-1].lower()}$" for letter in "αβγδεζηθικμνξπρστυφχψω"},
    **{letter: f"$\\{unicodedata.name(letter).split()[-1].title()}$" for letter in "ΓΔΘΞΠΣΦΨΩ"},
    **{sign: f"$^{digit}$" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: f"$_{digit}$" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}

Row = Sequence[str]


def markdown_table(header: Row, sections: Iterable[Sequence[Row]], labels: int, notes: Iterable[str]) -> str:
    """The first `labels` columns are aligned left, and the others right."""

    def line(cells: Iterable[str]) -> str:
        return f"| {' | '.join(cells)} |"

    rule = line([":--"] * labels + ["--:"] * (len(header) - labels))
    body = [line(map(_markdown, row)) for rows in sections for row in rows]
    return "\n".join([line(map(_markdown, header)), rule, *body, "", _markdown(" ".join(notes)), ""])


def latex_table(header: Row, sections: Iterable[Sequence[Row]], labels: int, notes: Iterable[str]) -> str:
    """A tabular with a rule above each section, and a paragraph of notes. It needs no package."""

    def line(row: Row) -> str:
        return " & ".join(map(_latex, row)) + r" \\"

    lines = [rf"\begin{{tabular}}{{{'l' * labels}{'r' * (len(header) - labels)}}}", r"\hline", line(header)]
    for rows in sections:
        lines += [r"\hline", *map(line, rows)]
    lines += [r"\hline", r"\end{tabular}", "", rf"{{\footnotesize\noindent {_latex(' '.join(notes))}\par}}"]
    return "\n".join([*lines, ""])


def _markdown(text: str) -> str:
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*_\[\]|~$^@]", r"\\\g<0>", text)


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(letter, letter) for letter in unicodedata.normalize("NFC", text))
    signed = re.sub(r"(?<![^ (])-(?=\d)", "$-$", escaped)
    return re.sub("-(?=-)", "-{}", signed)
