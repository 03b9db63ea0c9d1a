"""The lower-order effects that terms span, and what a search needs so that no two terms share one.

Alone, x:f spans x as well as the differences between the slopes, and so does x:g. Together they hold x only
once, so whichever lacks it is no longer the model that its name says when the other leaves. A search
therefore makes such a shared margin a term of its own, which the others need.
"""

import itertools
from collections.abc import Iterator, Sequence

from jaxbeta._input.formulas.expressions import Expression
from jaxbeta._input.formulas.factors import Levels
from jaxbeta._input.formulas.terms import Factors, Product, Term
from jaxbeta._input.size import refuse_too_large

Positions = tuple[tuple[int, ...], ...]


def refuse_too_many_margins(products: Sequence[Product], factors: Factors) -> None:
    """Each margin takes a column at least, and coding the terms has to list them all."""
    margins: set[frozenset[Expression]] = set()
    for product in products:
        numeric = _numeric(product, factors)
        refuse_too_large(0, 2 ** min(len(product) - len(numeric), 40))
        margins.update(_margins(product, _whole(product, numeric)))
        refuse_too_large(0, len(margins))


def shared_margins(products: Sequence[Product], factors: Factors) -> list[Product]:
    """The margins that two terms span and that the formula lacks: x for x:f + x:g, and g for f:g + g:h."""
    known = {frozenset(product) for product in products}
    found = [(product, _numeric(product, factors)) for product in products if len(product) > 1]
    written = len(found)
    for place, (product, numeric) in enumerate(found):  # which grows, as margins may share margins
        for other, other_numeric in found[:place]:
            shared = tuple(each for each in other if each in product) if numeric == other_numeric else ()
            if shared and frozenset(shared) not in known:
                known.add(frozenset(shared))
                found.append((shared, numeric))
    return [product for product, _ in found[written:]]


def implied_parents_of(terms: Sequence[Term]) -> Positions:
    """For each term, the implied terms that hold a part of what it would span alone."""
    implied = [(j, frozenset(term.factors), term.numeric) for j, term in enumerate(terms) if term.implied]
    return tuple(
        tuple(j for j, margin, numeric in implied if margin < set(term.factors) and numeric == term.numeric)
        for term in terms
    )


def parents_of(terms: Sequence[Term]) -> Positions:
    """For each term, its margins in the formula, and the implied terms that it or those margins need."""
    products, implied = [frozenset(term.factors) for term in terms], implied_parents_of(terms)
    parents = []
    for own, product in enumerate(products):
        written = [j for j, other in enumerate(products) if other < product and not terms[j].implied]
        parents.append(tuple(sorted({*written, *(j for each in (own, *written) for j in implied[each])})))
    return tuple(parents)


def lacking_margins(terms: Sequence[Term]) -> list[int]:
    """The terms that would span a margin if they were coded anew, which none of these terms now spans."""
    spanned = {frozenset[Expression]()}
    for term in terms:
        for block in term.blocks:
            spanned.update(_margins(term.factors, block))
    wanted = (_margins(term.factors, _whole(term.factors, term.numeric)) for term in terms)
    return [j for j, margins in enumerate(wanted) if not spanned.issuperset(margins)]


def _whole(product: Product, numeric: frozenset[Expression]) -> list[str]:
    return ["numbers" if each in numeric else "indicators" for each in product]


def _margins(product: Product, block: Sequence[str]) -> Iterator[frozenset[Expression]]:
    """What a block spans: a factor's indicators are its contrasts, and the same block without it."""
    choices = (
        [()] if coding == "absent" else [(each,), ()] if coding == "indicators" else [(each,)]
        for each, coding in zip(product, block, strict=True)
    )
    return (frozenset(itertools.chain(*parts)) for parts in itertools.product(*choices))


def _numeric(product: Product, factors: Factors) -> frozenset[Expression]:
    return frozenset(each for each in product if not isinstance(factors[each], Levels))
