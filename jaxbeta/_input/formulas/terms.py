"""Terms, which are products of factors, and the columns that formulaic makes of them.

formulaic gets the factors' values, and names that it only looks up, so it never parses or runs a column's
name. It takes most of a second to import, which a formula without interactions or contrasts is spared.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._errors import InputError
from jaxbeta._input.formulas.expressions import Expression
from jaxbeta._input.formulas.factors import Factor, Levels, Numbers, level_name

Product = tuple[Expression, ...]
Factors = Mapping[Expression, Factor]
Block = tuple[str, ...]


@dataclass(frozen=True)
class Term:
    """A product of factors, with the coding that it has in the full formula.

    Each block is a group of columns, and says for each factor how it enters them: as "numbers", by
    "contrasts", by "indicators" of all its levels, or not at all ("absent").
    """

    factors: Product
    blocks: tuple[Block, ...]
    implied: bool = False  # not written in the formula, but shared by terms that are

    @property
    def text(self) -> str:
        return ":".join(factor.text for factor in self.factors)

    @property
    def label(self) -> str:
        return ":".join(factor.label for factor in self.factors)

    @property
    def numeric(self) -> frozenset[Expression]:
        codings = zip(self.factors, self.blocks[0], strict=True)
        return frozenset(factor for factor, coding in codings if coding == "numbers")

    def parts(self, block: Block) -> list[tuple[Expression, str]]:
        """The factors that enter a block, each with its coding."""
        return [part for part in zip(self.factors, block, strict=True) if part[1] != "absent"]


def code_terms(products: Sequence[Product], factors: Factors) -> tuple[Term, ...]:
    """Code each term to span what the intercept and the terms before it do not.

    With its margins present a factor enters by contrasts. Without them it takes their place, as f does
    in x:f alone, which has a slope for every level. formulaic's own choice spans the same, but would
    rename the released coefficients of f:g:h, and is known only once the columns are built.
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


def build_matrix(
    terms: Sequence[Term], factors: Factors, rows: int, quoted: Sequence[bool] = ()
) -> tuple[np.ndarray, list[list[str]]]:
    """The intercept and the terms' columns, and each term's names for them, with backticks if `quoted`."""
    matrix = np.ones((rows, 1 + sum(count_columns(term, factors) for term in terms)), order="F")
    names, unfilled = [], iter(matrix.T[1:])
    for term, keeps_quotes in itertools.zip_longest(terms, quoted):
        own = []
        for block in term.blocks:
            for name, values in _columns(term, block, factors, rows, bool(keeps_quotes)):
                next(unfilled)[:] = values
                own.append(name)
        if len(set(own)) != count_columns(term, factors):
            raise InputError(f"Two columns of {term.text} would have the same name. Rename its levels.")
        names.append(own)
    return matrix, names


def count_columns(term: Term, factors: Factors) -> int:
    return sum(
        math.prod(factors[each].width(coding) for each, coding in term.parts(block)) for block in term.blocks
    )


def _absorb(block: dict[Expression, str], earlier: list[dict[Expression, str]]) -> dict[Expression, str]:
    """A block without a factor and the same block with its contrasts are together its indicators."""
    for factor, coding in block.items():
        without = {other: how for other, how in block.items() if other != factor}
        if coding == "contrasts" and without in earlier:
            earlier.remove(without)
            return _absorb(block | {factor: "indicators"}, earlier)
    return block


def _columns(
    term: Term, block: Block, factors: Factors, rows: int, quoted: bool
) -> Iterator[tuple[str, np.ndarray]]:
    parts = term.parts(block)
    quoted = quoted or len({each.label for each, _ in parts}) < len(parts)
    named = {each.text if quoted else each.label: (factors[each], coding) for each, coding in parts}
    if len(named) == 1:
        [(name, (factor, coding))] = named.items()
        if isinstance(factor, Numbers):
            yield from ((name + suffix, values) for suffix, values in factor.columns.items())
            return
        if coding == "contrasts" and factor.contrasts is None and len(factor.levels) > 1:
            for code, level in enumerate(factor.levels[1:], start=1):
                yield f"{name}[T.{level_name(level)}]", factor.codes == code
            return
    with np.errstate(over="ignore", invalid="ignore"):
        product = _product({name: _factor_values(*part) for name, part in named.items()}, rows)
    values = np.asarray(product, np.float64)
    if not np.isfinite(values).all():
        raise InputError(f"The product {term.text} is too large for a float. Rescale its columns.")
    yield from zip(product.model_spec.column_names, values.T, strict=True)


def _factor_values(factor: Factor, coding: str) -> Any:
    from formulaic import FactorValues

    if isinstance(factor, Numbers):
        columns = {suffix: values.astype(np.float64) for suffix, values in factor.columns.items()}
    else:
        table = factor.coding(reduced=coding == "contrasts")
        columns = {suffix: values[factor.codes] for suffix, values in table.items()}
    return FactorValues(columns, kind="numerical", format="{name}{field}")


def _product(factors: Mapping[str, Any], rows: int) -> Any:
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser import types

    term = types.Term([types.Factor(name, eval_method="lookup") for name in factors])
    spec = ModelSpec(SimpleFormula([term]), ensure_full_rank=False, na_action="ignore", output="numpy")
    return spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=factors)
