"""From `y ~ mean | dispersion` to the response and each submodel's terms and offsets.

Columns and calls are cut out first, so that formulaic expands the operators over names of our own.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from jaxbeta import _limits
from jaxbeta._errors import InputError
from jaxbeta._input.expressions import BACKTICKED, STRING, Expression, parse_expression, quote
from jaxbeta._input.terms import Product

_TOKEN = re.compile(rf"{STRING}|{BACKTICKED}|%in%|[\w.]+(?: +(?=\())?|.", re.DOTALL)
_EXAMPLE = "Write it like 'y ~ a + b | c': the response, the mean's terms, then the dispersion's."
_MAX_EXPANSION = 300_000  # products that formulaic forms for (a + b + …)^k, in a few seconds


class Side(NamedTuple):
    products: tuple[Product, ...] = ()
    offsets: tuple[Expression, ...] = ()

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return (*dict.fromkeys(factor for product in self.products for factor in product), *self.offsets)


class Formula(NamedTuple):
    response: Expression
    mean: Side
    dispersion: Side | None
    caught_by_dot: frozenset[str]  # the columns that only `.` brought in


def parse_formula(formula: str, columns: Sequence[str], reserved: Collection[str] = ()) -> Formula:
    """`reserved` columns, like those of the response and the offsets, are left out of `.`."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, not {type(formula).__name__}. {_EXAMPLE}")
    try:
        return _parse(formula, dict.fromkeys(columns), reserved)
    except InputError as error:
        bare = re.sub(BACKTICKED, "", formula)
        for name in columns:
            if not re.fullmatch(r"[\w.]*", name) and name.strip() and name in bare:
                raise InputError(f"{error} Put the column {name!r} in backticks: {quote(name)}.") from error
        raise


def _parse(formula: str, columns: Collection[str], reserved: Collection[str]) -> Formula:
    atoms: dict[Expression, str] = {}

    def atom(expression: Expression) -> str:
        return atoms.setdefault(expression, f"atom{len(atoms)}")

    skeleton = " ".join(
        atom(parse_expression(piece, columns)) if is_expression else piece
        for piece, is_expression in _pieces(formula)
    ).replace("* *", "**")
    left, tilde, right = skeleton.partition("~")
    sides = right.split("|")
    if not (tilde and left.strip() and all(map(str.strip, sides))) or "~" in right or len(sides) > 2:
        raise InputError(f"Cannot read the formula {formula!r}. {_EXAMPLE}")
    if not re.fullmatch(r"atom\d+", left.strip()):
        written = formula.partition("~")[0].strip()
        raise InputError(f"The response must be one column. To compute it, write I({written}) ~ …")

    if powered := re.search(r"atom(\d+)\s+(?:\^|\*\*)\s+(\d+)", right):
        base = list(atoms)[int(powered[1])].text
        raise InputError(
            f"In a formula, ^ crosses terms, so {base}^{powered[2]} would be just {base}. For the power, "
            f"write I({base}^{powered[2]})."
        )

    response = next(iter(atoms))
    written_out = {name for expression in atoms for name in expression.variables}
    taken = {
        *reserved,
        *response.variables,
        *(name for each in filter(_is_offset, atoms) for name in each.variables),
    }
    others = [name for name in columns if name not in taken] if "." in right else []
    dot = f"( {' + '.join(atom(Expression.of_column(name)) for name in others) or '1'} )"
    by_name = {name: expression for expression, name in atoms.items()}
    parsed = [_side(_expand(side, dot, formula), by_name, response) for side in sides]
    return Formula(response, parsed[0], parsed[1] if parsed[1:] else None, frozenset(others) - written_out)


def _pieces(formula: str) -> Iterator[tuple[str, bool]]:
    """The formula's operators and expressions in turn, with whether each is an expression."""
    tokens = [token.rstrip(" ") or token for token in _TOKEN.findall(formula)]  # log (x) is log(x)
    start = 0
    while start < len(tokens):
        token, stop = tokens[start], start + 1
        if token in (".", "%in%", *"~|+-*/:^()") or token.isdecimal():
            yield token, False
        elif token == "{":
            stop = _after_bracket(tokens, start, formula)
            yield f"I({''.join(tokens[start + 1 : stop - 1])})", True
        elif re.fullmatch(rf"{BACKTICKED}|\.*\w[\w.]*", token, re.DOTALL) and not re.fullmatch(
            r"[\d.]+", token
        ):
            while stop < len(tokens) and tokens[stop][0] in "([.":
                stop = stop + 1 if tokens[stop][0] == "." else _after_bracket(tokens, stop, formula)
            yield "".join(tokens[start:stop]), True
        elif not token.isspace():
            raise InputError(f"The formula {formula!r} has a stray {token}. Arithmetic goes inside I(...).")
        start = stop


def _after_bracket(tokens: list[str], start: int, formula: str) -> int:
    depth = 0
    for position in range(start, len(tokens)):
        depth += (tokens[position] in ("(", "[", "{")) - (tokens[position] in (")", "]", "}"))
        if depth == 0:
            return position + 1
    raise InputError(f"The formula {formula!r} opens a {tokens[start]} and never closes it.")


def _expand(side: str, dot: str, formula: str) -> list[tuple[str, ...]]:
    """A side's terms as tuples of atoms, by degree and without the intercept."""
    # A plain sum needs no algebra, which spares most runs the import of formulaic and scipy.sparse.
    if all(re.fullmatch(r"atom\d+|\.|1", part.strip()) for part in side.split("+")):
        return [(name,) for name in dict.fromkeys(re.findall(r"atom\d+", side.replace(".", dot)))]
    import formulaic

    side = side.replace(".", dot)
    for base, power in re.findall(r"\(([^()]*)\)[\s)]*(?:\^|\*\*) (\d+)", side):
        if max(base.count("atom"), 2) ** min(int(power), 64) > _MAX_EXPANSION:
            raise InputError(
                f"The formula {formula!r} has too many interactions: the limit is {_limits.MAX_COLUMNS} "
                "columns. Lower the power, or name fewer columns."
            )
    try:
        terms = [tuple(factor.expr for factor in term.factors) for term in formulaic.Formula(side)]
    except Exception as error:
        raise InputError(
            f"Cannot read the formula {formula!r}: an operator, a term or a bracket is missing or out of "
            f"place. {_EXAMPLE}"
        ) from error
    if ("1",) not in terms:
        raise InputError("Both submodels always have an intercept. Remove the '- 1' or '0' from the formula.")
    if any(name.isdecimal() and name != "1" for term in terms for name in term):
        raise InputError(f"The formula {formula!r} multiplies a term by a number. Do that inside I(...).")
    return [
        term for term in dict.fromkeys(tuple(name for name in term if name != "1") for term in terms) if term
    ]


def _side(terms: list[tuple[str, ...]], by_name: dict[str, Expression], response: Expression) -> Side:
    products = [tuple(by_name[name] for name in term) for term in terms]
    for product in products:
        if response in product:
            raise InputError(
                f"The response {response.label!r} is also a term. Remove it from the right side."
            )
        if len(product) > 1 and any(map(_is_offset, product)):
            raise InputError("An offset cannot be part of an interaction. Add it alone: + offset(...).")
    return Side(
        tuple(product for product in products if not _is_offset(product[0])),
        tuple(product[0] for product in products if _is_offset(product[0])),
    )


def _is_offset(expression: Expression) -> bool:
    return expression.text.startswith("offset(")
