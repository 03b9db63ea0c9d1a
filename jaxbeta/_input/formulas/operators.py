"""formulaic's algebra of terms, held to R's meaning and to a limit on its work.

Operators that would quietly do nothing, as in (x - 3)^2 or x*x, were meant as arithmetic and are refused.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from jaxbeta import _limits
from jaxbeta._errors import InputError, warn

Terms = Any  # an OrderedSet of formulaic's terms
_NESTING_PRECEDENCE = 250  # in R, %in% binds more tightly than * and /, and less so than :


def expand(side: str, dot: Sequence[str], texts: Mapping[str, str]) -> list[tuple[str, ...]] | None:
    """The terms by degree, without the intercept, or None if `side` cannot be read.

    `side` holds only operators, numbers and the keys of `texts`, which are what the user wrote for each.
    """
    parser = DefaultFormulaParser(_Resolver(dot, texts, "." in side.split()), include_intercept=False)
    try:
        terms = parser.get_terms(side).root
    except FormulaicError:
        return None
    products = (tuple(factor.expr for factor in term.factors) for term in terms)
    return sorted((product for product in products if product != ("1",)), key=len)


class _Resolver(DefaultOperatorResolver):
    def __init__(self, dot: Sequence[str], texts: Mapping[str, str], has_dot: bool) -> None:
        super().__init__()
        self._dot, self._texts, self._has_dot = dot, texts, has_dot
        self._products = 0
        self._default = {each.symbol: each for each in super().operators if each.arity != 1}

    @property
    def operators(self) -> list[Operator]:
        meanings: dict[str, Callable[..., Terms]] = {
            "+": self._add,
            "-": self._remove,
            "in": self._within,
            "^": self._power,
            **{symbol: functools.partial(self._cross, symbol) for symbol in "*/:"},
        }
        binary = [
            Operator(
                symbol,
                arity=2,
                precedence=_NESTING_PRECEDENCE if symbol == "in" else self._default[symbol].precedence,
                associativity=self._default[symbol].associativity,
                to_terms=meaning,
            )
            for symbol, meaning in meanings.items()
        ]
        return [*binary, Operator(".", arity=0, precedence=1000, fixity="postfix", to_terms=self._others)]

    def _others(self) -> Terms:
        self._spend(len(self._dot))
        context = {"__formulaic_variables_available__": self._dot, "__formulaic_variables_used_lhs__": ()}
        return _few_enough(self._default["."].to_terms(context=context))

    def _add(self, left: Terms, right: Terms) -> Terms:
        self._refuse_numbers("+", left, right, allowed="1")
        return _few_enough(left | right)

    def _remove(self, left: Terms, right: Terms) -> Terms:
        self._refuse_numbers("-", left, right, allowed="1")
        if any(str(term) == "1" for term in right):
            raise InputError(
                "Both submodels always have an intercept. Remove the '- 1' from the formula, or put "
                "arithmetic inside I(...)."
            )
        if any(self._text([term]).startswith("offset(") for term in right):
            raise InputError("An offset cannot be removed with '-'. To subtract x, write + offset(-x).")
        if not self._has_dot and not any(term in left for term in right):
            warn(
                f"In a formula '-' removes terms, and there is no {self._text(right)} before it to remove. "
                "For a difference, write it inside I(...)."
            )
        return left - right

    def _cross(self, symbol: str, left: Terms, right: Terms) -> Terms:
        self._refuse_numbers(symbol, left, right)
        if len(left) == 1 and left == right and not self._has_dot:
            text = self._text(left)
            raise InputError(
                f"In a formula, {text}{symbol}{text} would be just {text}. For its square, write I({text}^2)."
            )
        if symbol == "/" and not left:
            return right
        self._spend(len(left) + len(right) if symbol == "/" else len(left) * len(right))
        return _few_enough(self._default[symbol].to_terms(left, right))

    def _within(self, inner: Terms, outer: Terms) -> Terms:
        """Unlike formulaic's, R's a %in% b is a:b alone, without b."""
        self._refuse_numbers("%in%", inner, outer)
        self._spend(len(outer))
        return (
            self._cross(":", inner, OrderedSet([functools.reduce(operator.mul, outer)])) if outer else inner
        )

    def _power(self, base: Terms, exponent: Terms) -> Terms:
        power, text = self._text(exponent), self._text(base)
        is_whole = power.isdecimal() and float(power) >= 1
        if not is_whole or _numbers(base) or (len(base) == 1 and not self._has_dot):
            raise InputError(
                f"In a formula, ^ crosses a sum of terms, as in (a + b + c)^2, and is not a power. For the "
                f"power, write I({text}^{power}), with any arithmetic inside the I(...)."
            )
        terms = base
        for _ in range(int(min(float(power), len(base))) - 1):
            terms = self._cross(":", terms, base)
        return terms

    def _refuse_numbers(self, symbol: str, left: Terms, right: Terms, allowed: str = "") -> None:
        if numbers := [each for each in (*_numbers(left), *_numbers(right)) if each != allowed]:
            raise InputError(
                f"The formula has the number {numbers[0]} among its terms. Arithmetic goes inside I(...), "
                f"as in I({self._text(left)} {symbol} {self._text(right)})."
            )

    def _spend(self, products: int) -> None:
        self._products += products
        if self._products > _limits.MAX_PRODUCTS:
            raise _too_many(f"takes over {_limits.MAX_PRODUCTS:,} products of terms to expand")

    def _text(self, terms: Terms) -> str:
        spelt = [":".join(self._texts.get(each.expr, each.expr) for each in term.factors) for term in terms]
        return spelt[0] if len(spelt) == 1 else f"({' + '.join(spelt[:3])}{' + …' * (len(spelt) > 3)})"


def _numbers(terms: Terms) -> list[str]:
    return [term.factors[0].expr for term in terms if not term.factors[0].expr[0].isalpha()]


def _few_enough(terms: Terms) -> Terms:
    if len(terms) > _limits.MAX_TERMS:
        raise _too_many(f"expands to over {_limits.MAX_TERMS:,} terms")
    return terms


def _too_many(finding: str) -> InputError:
    return InputError(
        f"The formula {finding}, and the limit is {_limits.MAX_COLUMNS} columns. Cross fewer columns, or "
        "lower the power: (a + b + c)^2 has only the pairs."
    )
