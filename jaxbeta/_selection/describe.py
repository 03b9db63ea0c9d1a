"""A selection in words and tables."""

from collections.abc import Iterator, Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from jaxbeta._engine.columns import Columns
from jaxbeta._engine.status import Status
from jaxbeta._input.design import Design
from jaxbeta._input.table import listed
from jaxbeta._model.describe import describe_boundary
from jaxbeta._model.estimate import Estimate, criteria_for
from jaxbeta._search.sampling.target import relative_weights
from jaxbeta._search.two_step import step_of
from jaxbeta._selection import tables
from jaxbeta._selection.candidates import term_names, term_numbers
from jaxbeta._selection.ranking import Ranking
from jaxbeta._summary import Block, Facts, Note, Table

_RUNNERS_UP = 5
_MOST_CANDIDATES = 40
_HEADINGS = {"joint": "", "mean": "Step 1, the mean. ", "dispersion": "Step 2, the dispersion. "}
_IN_PARTS = "An inflated model is a beta fit and a boundary fit, and each fit serves many models."
_LEGEND = (
    "Each model is shown by the terms that it adds to the best (+) or drops from it (−), and k counts its "
    "coefficients."
)
_WEIGHTS = (
    " Δ is how far it is behind, on the scale of −2ℓ: below 2, the data can hardly tell the two apart. "
    "Its weight is exp(−Δ/2), as a share among the {} best models."
)


def facts(
    design: Design, method: str, criterion: str, advised: bool, rankings: Sequence[Ranking], best: Estimate
) -> Facts:
    steps = ", then ".join(ranking.criteria[0].name for ranking in rankings)
    why = f", the paper's advice for n = {design.nobs:,.6g}" if advised else ""
    counts = [large_count(sum(getattr(each, name) for each in rankings)) for name in ("n_fitted", "n_failed")]
    named = steps if criterion == steps or "," in criterion else f"{criterion} ({steps})"
    values = {
        "Response": design.response,
        **{side.capitalize(): own.terms for side, own in best.design.submodels.items()},
        **({} if design.family == "beta" else {"Family": describe_boundary(design)}),
        "Log-likelihood": f"{best.llf:.5f}",
        "Observations": design.nobs,
        "Links": f"{best.links.mean.name}, {best.links.dispersion.name}",
        **({} if design.prior is None else {"Prior": str(design.prior)}),
        "Method": method,
        "Criterion": named + why,
        "Search": ", then ".join(dict.fromkeys(ranking.search for ranking in rankings)),
        "Models": "{}, of which {} fitted and {} failed".format(number_of_models(rankings), *counts),
    }
    return Facts(values | _restrictions(rankings) | _candidates(design))


def large_count(count: int) -> str:
    return f"{count:,}" if count < 10**15 else f"{Decimal(count):.1e}"


def number_of_models(rankings: Sequence[Ranking]) -> str:
    counted = all(each.space is None or each.space.is_counted for each in rankings)
    return "at most " * (not counted) + large_count(sum(each.n_models for each in rankings))


def runners_up(design: Design, rankings: Sequence[Ranking]) -> Iterator[Block]:
    for ranking in rankings:
        yield from _ranking_blocks(design, ranking)
    kept = (f"{len(ranking.best(ranking.criteria[0])):,}" for ranking in rankings)
    weighed = any(ranking.criteria[0].on_llf_scale for ranking in rankings)
    yield Note(_LEGEND + _WEIGHTS.format(" or ".join(dict.fromkeys(kept))) * weighed)
    if any(ranking.search != "exhaustive" for ranking in rankings):
        yield Note(
            f"Only an exhaustive search ranks by all {len(criteria_for(design))} criteria. The others rank "
            "by their own."
        )
    spared_fits = any(each.search == "exhaustive" and each.n_fitted < each.n_models for each in rankings)
    if design.boundary and spared_fits:
        yield Note(_IN_PARTS)
    yield from _failure_notes(design, tuple(rankings))


def changes(design: Design, best: np.ndarray, mask: np.ndarray) -> dict[str, str]:
    """For each submodel, what `mask` adds to the best model and drops from it, such as "+a, −b"."""
    adds, drops = term_names(design, mask & ~best), term_names(design, best & ~mask)
    return {
        side: ", ".join([*(f"+{term}" for term in added), *(f"−{term}" for term in dropped)])
        for side, added, dropped in zip(design.submodels, adds, drops, strict=True)
    }


def _restrictions(rankings: Sequence[Ranking]) -> dict[str, str]:
    folds = [f"{each.folds.max() + 1:,}" for each in rankings if each.folds is not None]
    found = {
        "Guard": "ℓ is credited up to its leave-one-out sum + k" * any(each.is_guarded for each in rankings),
        "Folds": ", then ".join(dict.fromkeys(folds)),
        "Rules": rankings[0].space.rules if rankings[0].space else "",
    }
    return {name: words for name, words in found.items() if words}


def _candidates(design: Design) -> dict[str, str]:
    def some(terms: tuple[str, ...]) -> str:
        more = f" and {len(terms) - _MOST_CANDIDATES:,} more" * (len(terms) > _MOST_CANDIDATES)
        return ", ".join(terms[:_MOST_CANDIDATES]) + more or "none"

    terms = {side: own.terms for side, own in design.submodels.items()}
    if len(set(terms.values())) == 1:
        return {"Candidates": some(terms["mean"])}
    return {f"{side.capitalize()} candidates": some(own) for side, own in terms.items()}


def _ranking_blocks(design: Design, ranking: Ranking) -> Iterator[Block]:
    criterion, heading = ranking.criteria[0], _HEADINGS[ranking.step]
    sides = [side for side in design.submodels if ranking.step in ("joint", step_of(side))]
    sides = [side for side in sides if design.submodels[side].terms] or sides[: ranking.step != "joint"]
    if "boundary" in sides:
        heading = heading.replace("dispersion", " and the ".join(sides))
    places = ranking.best(criterion)

    def as_changes(some: Sequence[int] | np.ndarray) -> pd.DataFrame:
        rows = [changes(design, ranking.masks[places[0]], ranking.masks[place]) for place in some]
        frame = pd.DataFrame(rows, dtype=object)[sides].replace("", "same")
        frame.loc[np.equal(some, places[0])] = "best"
        return frame

    loss, shown = criterion._loss(ranking.measures)[places], places[:_RUNNERS_UP]
    direction = "larger" if criterion.larger_is_better else "smaller"
    behind = {"Δ": (loss - loss.min())[:_RUNNERS_UP], "weight": relative_weights(-loss / 2)[:_RUNNERS_UP]}
    numbers = {
        criterion.name: criterion._value(ranking.measures)[shown],
        **(behind if criterion.on_llf_scale else {}),
        "llf": ranking.measures.llf[shown],
        **({} if ranking.measures.credited is None else {"credited": ranking.measures.credited[shown]}),
        "k": ranking.masks[shown].sum(1),
    }
    formats = {"llf": ".4f", "credited": ".4f", "Δ": ".2f", "weight": ".3f"}
    formats[criterion.name] = (
        ".5f" if criterion.larger_is_better else ".3f" if criterion.on_llf_scale else "#.6g"
    )
    frame = pd.DataFrame(numbers).join(as_changes(shown)).set_axis(range(1, len(shown) + 1))
    yield Table(frame, f"{heading}Best by {criterion.name} ({direction} is better)", formats)
    if ranking.search != "exhaustive":
        return
    agreeing: dict[int, list[str]] = {}
    for each, place in tables.winners(ranking):
        agreeing.setdefault(place, []).append(each.name)
    frame = as_changes(list(agreeing))
    frame.insert(0, "chosen by", [" ".join(own) for own in agreeing.values()])
    yield Table(frame, f"{heading}What each criterion would choose", index=False)


def _failure_notes(design: Design, rankings: tuple[Ranking, ...]) -> Iterator[Note]:
    for status, count, examples, message in tables.failures(design, rankings).itertuples():
        example = " | ".join(" + ".join(terms) or "1" for terms in examples[0])
        cause = _dependence(design, rankings) if status == Status.RANK_DEFICIENT.label else ""
        yield Note(f"Left out as {status}: {count:,}, such as {example}. {cause or message}")


def _dependence(design: Design, rankings: tuple[Ranking, ...]) -> str:
    """The terms behind rank-deficient models. With too few rows all are dependent, so examples must tell."""
    failed = [each.failed_masks[each.failed_status == Status.RANK_DEFICIENT] for each in rankings]
    findings: dict[str, None] = {}
    for number, (side, whole) in enumerate(design.submodels.items()):
        examples = (whole.subset(term_numbers(design, mask)[number]) for mask in np.concatenate(failed))
        for part in [whole] if len(design.y) > len(whole.columns) else examples:
            columns = Columns(part.matrix, design.weights * design.informing(side), 0)
            own = {term: list(places) for term, places in zip(part.terms, part.term_columns, strict=True)}
            empty = [term for term in own if not columns.values[:, own[term]].any(0).all()]
            for term in empty:
                findings[f"{term} {'is constant' if len(own[term]) == 1 else 'has an empty cell'}"] = None
            if related := [term for term in own if term not in empty and columns.dependent[own[term]].any()]:
                findings[f"the columns of {listed(related)} are linearly dependent"] = None
    where = "" if design.family == "beta" else ", on the rows that inform the submodel"
    cause = f"The cause{where}: {'; '.join(findings)}. Remove a redundant term, or merge levels."
    return cause if findings else ""
