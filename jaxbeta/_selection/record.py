"""A selection as JSON and plain arrays, and back."""

import numpy as np

from jaxbeta._criteria import find_criterion
from jaxbeta._input.design import Design
from jaxbeta._model.estimate import Estimate
from jaxbeta._model.record import Meta, read_estimate, read_measures, write_estimate, write_measures
from jaxbeta._run.archive import Arrays, nested, within
from jaxbeta._selection.ranking import Ranking

Parts = tuple[Design, str, str, bool, tuple[Ranking, ...], Estimate]

_PLAIN = ("step", "search", "top", "n_fitted", "exact", "n_false_bounds")
_ARRAYS = ("masks", "coefficients", "counts", "log_weights", "failed_masks", "failed_status")


def write_selection(
    design: Design, method: str, criterion: str, advised: bool, rankings: tuple[Ranking, ...], best: Estimate
) -> tuple[Meta, Arrays]:
    meta, arrays = write_estimate(best, design)
    meta |= {
        "content": "selection",
        "method": method,
        "criterion": criterion,
        "advised": advised,
        "steps": [],
    }
    meta |= {"mean_terms": best.design.mean.terms, "dispersion_terms": best.design.dispersion.terms}
    for ranking in rankings:
        # The count is text because other programs read a JSON number as a float.
        step = {"criteria": [each.name for each in ranking.criteria], "n_models": str(ranking.n_models)}
        meta["steps"].append({name: getattr(ranking, name) for name in _PLAIN} | step)
        own = {name: getattr(ranking, name) for name in _ARRAYS} | write_measures(ranking.measures)
        arrays |= nested(ranking.step, own | {"gap": np.nan if ranking.gap is None else ranking.gap})
    return meta, arrays


def read_selection(meta: Meta, arrays: Arrays, design: Design) -> Parts:
    chosen = design.subset(
        [design.mean.terms.index(term) for term in meta["mean_terms"]],
        [design.dispersion.terms.index(term) for term in meta["dispersion_terms"]],
    )
    rankings = tuple(_read_ranking(step, within(step["step"], arrays)) for step in meta["steps"])
    best = read_estimate(meta, arrays, chosen)
    return design, meta["method"], meta["criterion"], meta["advised"], rankings, best


def _read_ranking(meta: Meta, arrays: Arrays) -> Ranking:
    as_stored: Meta = {name: meta[name] for name in _PLAIN} | {name: arrays[name] for name in _ARRAYS}
    return Ranking(
        criteria=tuple(map(find_criterion, meta["criteria"])),
        n_models=int(meta["n_models"]),
        gap=None if np.isnan(arrays["gap"]) else float(arrays["gap"]),
        measures=read_measures(arrays),
        **as_stored,
    )
