"""Terms, which are products of factors, and the columns that they become."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxbeta._errors import InputError
from jaxbeta._input.expressions import Expression
from jaxbeta._input.factors import Factor, Levels, Numbers, level_name

Product = tuple[Expression, ...]
Factors = Mapping[Expression, Factor]


@dataclass(frozen=True)
class Term:
    """A product of factors, with the coding that it has in the full formula.

    Each block is a group of columns, and says for each factor how it enters them: as "numbers", by
    "contrasts", by "indicators" of all its levels, or not at all ("absent").
    """

    factors: Product
    blocks: tuple[tuple[str, ...], ...]

    @property
    def text(self) -> str:
        return ":".join(factor.text for factor in self.factors)


def code_terms(products: Sequence[Product], factors: Factors) -> tuple[Term, ...]:
    """Code each term to span what the intercept and the terms before it do not.

    With its margins present a factor enters by contrasts. Without them it takes their place, as f does
    in x:f alone, which has a slope for every level.
    """
    spanned: set[frozenset[Expression]] = {frozenset()}
    terms = []
    for product in products:
        categorical = [factor for factor in product if isinstance(factors[factor], Levels)]
        numeric = {factor: "numbers" for factor in product if factor not in categorical}
        blocks: list[dict[Expression, str]] = []
        for size in range(len(categorical) + 1):
            for margin in itertools.combinations(categorical, size):
                block = numeric | dict.fromkeys(margin, "contrasts")
                if frozenset(block) not in spanned:
                    spanned.add(frozenset(block))
                    blocks.append(_absorb(block, blocks))
        codings = tuple(tuple(block.get(factor, "absent") for factor in product) for block in blocks)
        terms.append(Term(product, codings))
    return tuple(terms)


def count_columns(term: Term, factors: Factors) -> int:
    return sum(math.prod(map(len, parts)) for parts in _blocks(term, factors))


def name_columns(term: Term, factors: Factors, quoted: bool) -> list[str]:
    return [
        ":".join((factor.text if quoted else factor.label) + suffix for factor, suffix, _ in parts)
        for parts in _columns(term, factors)
    ]


def build_matrix(terms: Sequence[Term], factors: Factors, rows: int) -> np.ndarray:
    """The intercept and the terms' columns, each computed in place."""
    columns = [parts for term in terms for parts in _columns(term, factors)]
    matrix = np.ones((rows, 1 + len(columns)), order="F")
    for column, parts in zip(matrix.T[1:], columns, strict=True):
        with np.errstate(over="ignore", invalid="ignore"):
            for expression, _, values in parts:
                factor = factors[expression]
                column *= values[factor.codes] if isinstance(factor, Levels) else values
        if len(parts) > 1 and not np.isfinite(column).all():
            product = ":".join(expression.text for expression, _, _ in parts)
            raise InputError(f"The product {product} is too large for a float. Rescale its columns.")
    return matrix


def _absorb(block: dict[Expression, str], earlier: list[dict[Expression, str]]) -> dict[Expression, str]:
    """A block without a factor and the same block with its contrasts are together its indicators."""
    for factor, coding in block.items():
        without = {other: how for other, how in block.items() if other != factor}
        if coding == "contrasts" and without in earlier:
            earlier.remove(without)
            return _absorb(block | {factor: "indicators"}, earlier)
    return block


# A factor's share in one column: the suffix of its name, and its value in each row or at each level.
_Part = tuple[Expression, str, np.ndarray]


def _blocks(term: Term, factors: Factors) -> Iterator[list[list[_Part]]]:
    for block in term.blocks:
        yield [
            [(expression, *column) for column in _coded(factors[expression], coding).items()]
            for expression, coding in zip(term.factors, block, strict=True)
            if coding != "absent"
        ]


def _columns(term: Term, factors: Factors) -> Iterator[tuple[_Part, ...]]:
    for parts in _blocks(term, factors):
        # The first factor varies fastest, as in R.
        yield from (combination[::-1] for combination in itertools.product(*parts[::-1]))


def _coded(factor: Factor, coding: str) -> dict[str, np.ndarray]:
    if isinstance(factor, Numbers):
        return factor.columns
    if coding == "contrasts":
        return factor.contrasts
    indicators = zip(factor.levels, np.eye(len(factor.levels)), strict=True)
    return {f"[{level_name(level)}]": column for level, column in indicators}
