"""A selection in words and tables."""

from collections.abc import Iterator, Sequence

import pandas as pd

from jaxbeta._input.design import Design
from jaxbeta._model.estimate import Estimate
from jaxbeta._selection import claims, tables
from jaxbeta._selection.ranking import Ranking
from jaxbeta._summary import Block, Facts, Note, Summary, Table

_RUNNERS_UP = 5
_HEADINGS = {"joint": "", "mean": "Step 1, the mean. ", "dispersion": "Step 2, the dispersion. "}


def summarise(
    design: Design, method: str, criterion: str, advised: bool, rankings: Sequence[Ranking], best: Estimate
) -> Summary:
    steps = ", then ".join(ranking.criteria[0].name for ranking in rankings)
    why = f", the paper's advice for n = {design.nobs:,.6g}" if advised else ""
    counts = [sum(getattr(each, name) for each in rankings) for name in ("n_models", "n_fitted", "n_failed")]
    facts = {
        "Response": design.response,
        "Mean": best.design.mean.terms,
        "Dispersion": best.design.dispersion.terms,
        "Log-likelihood": f"{best.llf:.5f}",
        "Observations": design.nobs,
        "Links": f"{best.links.mean.name}, {best.links.dispersion.name}",
        "Method": method,
        "Criterion": (steps if criterion == steps or "," in criterion else f"{criterion} ({steps})") + why,
        "Search": ", then ".join(dict.fromkeys(ranking.search for ranking in rankings)),
        "Models": "{:,}, of which {:,} fitted and {:,} failed".format(*counts),
    }
    blocks: list[Block] = [Facts(facts), Note(claims.in_words(rankings))]
    for ranking in rankings:
        blocks += _ranking_blocks(design, ranking)
    if any(ranking.search != "exhaustive" for ranking in rankings):
        blocks.append(
            Note("Only an exhaustive search ranks by all 18 criteria. The others rank by their own.")
        )
    blocks += _failure_notes(design, tuple(rankings))
    blocks += map(Note, design.notes)
    return Summary("Beta regression selection", blocks)


def _ranking_blocks(design: Design, ranking: Ranking) -> Iterator[Block]:
    criterion, heading = ranking.criteria[0], _HEADINGS[ranking.step]
    terms = ["mean", "dispersion"] if ranking.step == "joint" else [ranking.step]
    best = tables.leaders(design, ranking, criterion)[[criterion.name, "llf", "k", *terms]][:_RUNNERS_UP]
    direction = "larger" if criterion.larger_is_better else "smaller"
    yield Table(
        best.set_axis(range(1, len(best) + 1)),
        f"{heading}Best by {criterion.name} ({direction} is better)",
        {"llf": ".4f", criterion.name: ".5f" if criterion.larger_is_better else ".3f"},
    )
    if ranking.search != "exhaustive":
        return
    agreeing: dict[tuple, list[str]] = {}
    for name, *model in tables.choices(design, ranking)[terms].itertuples():
        agreeing.setdefault(tuple(model), []).append(name)
    rows = [(*model, " ".join(names)) for model, names in agreeing.items()]
    frame = pd.DataFrame(rows, columns=[*terms, "chosen by"], dtype=object)
    yield Table(frame, f"{heading}What each criterion would choose", index=False)


def _failure_notes(design: Design, rankings: tuple[Ranking, ...]) -> Iterator[Note]:
    for status, count, examples, message in tables.failures(design, rankings).itertuples():
        example = " | ".join(" + ".join(terms) or "1" for terms in examples[0])
        yield Note(f"Left out as {status}: {count:,}, such as {example}. {message}")
