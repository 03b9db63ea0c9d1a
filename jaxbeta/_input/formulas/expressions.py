"""The expressions in a formula, such as log(x): their text, and their syntax trees.

Column names are swapped for placeholders before Python sees an expression, so that any name works and
none is ever run as code.
"""

import ast
import keyword
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from jaxbeta import _limits
from jaxbeta._errors import InputError, shortened

STRING = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
BACKTICKED = r"`(?:\\.|[^`\\])*`"
PLACEHOLDER = re.compile(r"_column(\d+)_")
_WORD = r"[^\W\d][\w.]*"
_TOKEN = re.compile(rf"\bQ\({STRING}\)|{STRING}|{BACKTICKED}|(?<![\w.]){_WORD}", re.DOTALL)
_FOLLOWER = re.compile(r"\s*(\(|=(?!=))?")


@dataclass(frozen=True)
class Expression:
    """A column or a function of columns. `text` is safely quoted, and `variables` are the columns in it."""

    text: str
    variables: tuple[str, ...]

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(quote(name), (name,))

    @property
    def is_column(self) -> bool:
        return len(self.variables) == 1 and self.text == quote(self.variables[0])

    @property
    def label(self) -> str:
        return self.variables[0] if self.is_column else self.text


def quote(name: str) -> str:
    """A column's name as a formula must spell it."""
    if re.fullmatch(_WORD, name) and not keyword.iskeyword(name):
        return name
    return "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


def unquote(backticked: str) -> str:
    return re.sub(r"\\([`\\])", r"\1", backticked[1:-1])


class Masked(NamedTuple):
    tree: ast.expr
    variables: tuple[str, ...]  # in the order of the placeholders' numbers
    names: list[tuple[str, bool]]  # the other names, and whether each is called


def mask(source: str, columns: Collection[str], written: str | None = None) -> Masked:
    """Parse `source` as Python, with a placeholder for each column. Messages show it as `written`."""
    positions: dict[str, int] = {}
    names: list[tuple[str, bool]] = []

    def placeholder(name: str) -> str:
        return f" _column{positions.setdefault(name, len(positions))}_"

    def replace(match: re.Match[str]) -> str:
        token, follower = match[0], _FOLLOWER.match(source, match.end())
        after = follower[1] if follower else None
        if token[0] == "`":
            return placeholder(unquote(token))
        if token.startswith("Q("):
            return placeholder(token[3:-2])
        if token[0] in "'\"" or token in ("True", "False", "None"):
            return token
        if after == "=":
            return token.replace(".", "_")  # an argument's name, such as R's include.lowest
        if token in columns and after != "(":
            return placeholder(token)
        if keyword.iskeyword(token) or token.startswith(("np.", "contr.")):
            return token
        stems = (token.rsplit(".", dots)[0] for dots in range(1, token.count(".") + 1))
        owner = next((stem for stem in stems if stem in columns), None)
        if owner is not None and hasattr(pd.Series, token[len(owner) + 1 :].partition(".")[0]):
            return placeholder(owner) + token[len(owner) :]
        names.append((token, after == "("))
        return token.replace(".", "_")

    code = _TOKEN.sub(replace, source)
    return Masked(_syntax_tree(code, shortened(written or source)), tuple(positions), names)


def unmask(tree: ast.expr, variables: tuple[str, ...], spellings: Collection[str]) -> str:
    """The text of a masked tree. `spellings` are the names whose dots became underscores."""
    dotted = {name.replace(".", "_"): name for name in spellings}

    def restore(match: re.Match[str]) -> str:
        if match[0][0] in "'\"":
            return match[0]
        token = dotted.get(match[0], match[0])
        return PLACEHOLDER.sub(lambda found: quote(variables[int(found[1])]), token, count=1)

    return _TOKEN.sub(restore, ast.unparse(tree))


def _syntax_tree(code: str, shown: str) -> ast.expr:
    too_deep = InputError(
        f"{shown} nests its operations past the limit of {_limits.MAX_DEPTH}. Compute it as a column."
    )
    try:
        with warnings.catch_warnings(action="ignore"):  # of odd escapes and the like, meant for programs
            tree = ast.parse(code.strip(), mode="eval").body
    except (RecursionError, MemoryError) as error:  # how Python's parser says "too complex"
        raise too_deep from error
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise too_deep from error
        raise InputError(
            f"Cannot read {shown} in the formula. Check its brackets and operators, write a range such as "
            "1:3 as c(1, 2, 3), and put odd column names in backticks."
        ) from error
    level: list[ast.AST] = [tree]
    for _ in range(_limits.MAX_DEPTH):
        if not (level := [child for node in level for child in ast.iter_child_nodes(node)]):
            return tree
    raise too_deep
