"""From `y ~ mean | dispersion | boundary` to the response and each submodel's terms and offsets.

Columns and calls are cut out first, so that formulaic expands the operators over names of our own.
"""

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from jaxbeta import _limits
from jaxbeta._errors import InputError, shortened
from jaxbeta._input.formulas.expressions import BACKTICKED, STRING, Expression, quote
from jaxbeta._input.formulas.reading import parse_expression
from jaxbeta._input.formulas.terms import Product

_TOKEN = re.compile(rf"{STRING}|{BACKTICKED}|%in%|\*\*|(?:\w+::(?=\w))?[\w.]+(?: +(?=\())?|.", re.DOTALL)
_EXAMPLE = "Write it like 'y ~ a + b | c': the response, the mean's terms, then the dispersion's."
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")
_OPERATORS = ("+", "-", "*", "/", ":", "^", "**", "%in%")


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
    boundary: Side | None
    caught_by_dot: frozenset[str]  # the columns that only `.` brought in


def parse_formula(formula: str, columns: Sequence[str], reserved: Collection[str] = ()) -> Formula:
    """`reserved` columns, like those of the response and the offsets, are left out of `.`."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, not {type(formula).__name__}. {_EXAMPLE}")
    if len(formula) > _limits.MAX_FORMULA_LENGTH:
        raise InputError(
            f"The formula has {len(formula):,} characters, and the limit is {_limits.MAX_FORMULA_LENGTH:,}. "
            "Write . for all the other columns."
        )
    try:
        return _parse(formula, dict.fromkeys(columns), reserved)
    except InputError as error:
        bare = re.sub(BACKTICKED, "", formula)
        for name in columns:
            is_odd = name.strip() and name in bare and not re.fullmatch(r"[^\W\d][\w.]*|[01.]", name)
            if is_odd and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
                raise InputError(f"{error} Put the column {name!r} in backticks: {quote(name)}.") from error
        raise


def _parse(formula: str, columns: Collection[str], reserved: Collection[str]) -> Formula:
    pieces = list(_pieces(formula))
    _check_layout(pieces, formula)
    atoms: dict[Expression, str] = {}

    def atom(expression: Expression) -> str:
        return atoms.setdefault(expression, f"atom{len(atoms)}")

    skeleton = " ".join(
        atom(parse_expression(piece, columns)) if is_expression else piece for piece, is_expression in pieces
    )
    left, _, right = skeleton.partition("~")
    if not re.fullmatch(r"atom\d+", left.strip()):
        written = shortened(formula.partition("~")[0].strip())
        raise InputError(f"The response must be one column. To compute it, write I({written}) ~ …")

    response = next(iter(atoms))
    written_out = {name for expression in atoms for name in expression.variables}
    in_offsets = [name for each in filter(_is_offset, atoms) for name in each.variables]
    taken = {*reserved, *response.variables, *in_offsets}
    others = [name for name in columns if name not in taken] if "." in right.split() else []
    dot = [atom(Expression.of_column(name)) for name in others]
    by_name = {name: expression for expression, name in atoms.items()}
    parsed = [_side(_expand(side, dot, by_name, formula), by_name, response) for side in right.split("|")]
    dispersion, boundary, *_ = [*parsed[1:], None, None]
    return Formula(response, parsed[0], dispersion, boundary, frozenset(others) - written_out)


def _pieces(formula: str) -> Iterator[tuple[str, bool]]:
    """The formula's operators and expressions in turn, with whether each is an expression."""
    tokens = [token.rstrip(" ") or token for token in _TOKEN.findall(formula)]  # log (x) is log(x)
    start = 0
    while start < len(tokens):
        token, stop = tokens[start], start + 1
        if token in (".", *"~|()", *_OPERATORS) or _NUMBER.fullmatch(token):
            yield token.replace("**", "^"), False
        elif token == "{":
            stop = _after_bracket(tokens, start, formula)
            yield f"I({''.join(tokens[start + 1 : stop - 1])})", True
        elif re.fullmatch(rf"{BACKTICKED}|\.*\w[\w.:]*", token, re.DOTALL):
            while stop < len(tokens) and tokens[stop][0] in "([.$":
                if tokens[stop][0] in "([":
                    stop = _after_bracket(tokens, stop, formula)
                else:
                    stop += 2 if tokens[stop] == "$" else 1
            yield "".join(tokens[start:stop]), True
        elif not token.isspace():
            raise InputError(
                f"The formula {shortened(formula)!r} has a stray {shortened(token)}. Join terms with +. "
                "Arithmetic and conditions go inside I(...), as in I(a > 0 & b > 0)."
            )
        start = stop


def _check_layout(pieces: Sequence[tuple[str, bool]], formula: str) -> None:
    symbols = ["term" if is_expression else piece for piece, is_expression in pieces]
    depths = list(itertools.accumulate((symbol == "(") - (symbol == ")") for symbol in symbols))
    if any(symbol == "|" and depth > 0 for symbol, depth in zip(symbols, depths, strict=True)):
        raise InputError(
            "A | inside brackets, as in (1 | site), is a random effect, and jaxbeta has no random effects. "
            "Enter the groups as a factor, + C(site), or use a package for mixed models, such as glmmTMB."
        )
    sides = " ".join(symbols).replace("~", "|").split("|")
    if symbols.count("~") != 1 or len(sides) > 4 or not all(map(str.strip, sides)):
        raise InputError(f"Cannot read the formula {shortened(formula)!r}. {_EXAMPLE}")
    if max(depths) > _limits.MAX_DEPTH:
        raise InputError(f"The formula nests its brackets past the limit of {_limits.MAX_DEPTH}. Flatten it.")
    if sum(symbol in _OPERATORS for symbol in symbols) > _limits.MAX_TERMS:
        raise InputError(
            f"The formula has over {_limits.MAX_TERMS:,} terms, and the limit is {_limits.MAX_COLUMNS} "
            "columns. Use fewer terms."
        )


def _after_bracket(tokens: list[str], start: int, formula: str) -> int:
    depth = 0
    for position in range(start, len(tokens)):
        depth += (tokens[position] in ("(", "[", "{")) - (tokens[position] in (")", "]", "}"))
        if depth == 0:
            return position + 1
    raise InputError(f"The formula {shortened(formula)!r} opens a {tokens[start]} and never closes it.")


def _expand(
    side: str, dot: Sequence[str], by_name: dict[str, Expression], formula: str
) -> list[tuple[str, ...]]:
    """A side's terms as tuples of atoms, by degree and without the intercept."""
    # A sign may open a sum, and a + may be doubled, as when a formula runs over several lines.
    side = re.sub(r"\+( \+)+", "+", side.strip())
    side = re.sub(r"(^|\( )(?=[-+])", r"\g<1>1 ", side)
    parts = [part.strip() for part in side.split("+")]
    # A plain sum needs no algebra, which spares most runs the import of formulaic.
    if all(re.fullmatch(r"atom\d+|\.|1", part) for part in parts):
        names = (name for part in dict.fromkeys(parts) for name in (dot if part == "." else [part]))
        return [(name,) for name in dict.fromkeys(names) if name != "1"]
    texts = {name: expression.text for name, expression in by_name.items()}
    for base, power in re.findall(r"\( ([^()]*) \) \^ (\S+)", side):
        if re.fullmatch(r"atom\d+ - atom\d+", base) or re.search(r"(?<!\^ )(?<!\S)\.?\d", base):
            written = " ".join(texts.get(each, each) for each in base.split())
            raise InputError(
                "In a formula, ^ crosses terms and is not a power. For the power, write "
                f"I(({written})^{texts.get(power, power)})."
            )
    if "0" in side.split():
        raise InputError(
            "Both submodels always have an intercept. Remove the 0 from the formula, or put arithmetic "
            "inside I(...)."
        )
    from jaxbeta._input.formulas.operators import expand

    terms = expand(side, dot, texts) if _alternates(side.split()) else None
    if terms is None:
        raise InputError(
            f"Cannot read the formula {shortened(formula)!r}: an operator, a term or a bracket is missing or "
            f"out of place. Arithmetic goes inside I(...). {_EXAMPLE}"
        )
    return terms


def _alternates(symbols: Sequence[str]) -> bool:
    """Whether operands and operators take turns. formulaic makes a guess at some that do not, as in a*-b."""
    pattern = "".join(each if each in "()" else "o" if each in _OPERATORS else "t" for each in symbols)
    return re.fullmatch(r"\(*t\)*(o\(*t\)*)*", pattern) is not None


def _side(terms: list[tuple[str, ...]], by_name: dict[str, Expression], response: Expression) -> Side:
    products = [tuple(by_name[name] for name in term) for term in terms]
    for product in products:
        for factor in product:
            if _holds_response(factor, response):
                raise InputError(
                    f"The response {response.label!r} is also a term, in {shortened(factor.text)}, so it "
                    "would explain itself. Remove it from the right side. A lag of it needs its own column."
                )
        if len(product) > 1 and any(map(_is_offset, product)):
            raise InputError("An offset cannot be part of an interaction. Add it alone: + offset(...).")
    offsets = tuple(product[0] for product in products if _is_offset(product[0]))
    return Side(tuple(product for product in products if not _is_offset(product[0])), offsets)


def _holds_response(factor: Expression, response: Expression) -> bool:
    """A part of a computed response may be a term, as income is for I(food/income). The whole may not."""
    whole = re.sub(r"^I\((.*)\)$", r"\1", response.text)
    has_columns = set(response.variables) <= set(factor.variables)
    return has_columns and (len(response.variables) == 1 or whole in factor.text)


def _is_offset(expression: Expression) -> bool:
    return expression.text.startswith("offset(")
