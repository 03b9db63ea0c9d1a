"""What a selection may claim, in plain words."""

import math
from collections.abc import Sequence

from jaxbeta._search.coverage import Claim, Ending
from jaxbeta._selection.ranking import Ranking

_STEPS = {"joint": "", "mean": "Step 1: ", "dispersion": "Step 2: "}
_CONDITION = "given that the bounding fits are at their highest maxima"
_WAYS_ON = {
    Ending.STOPPED: "The search stopped early. Allow more time, or use a checkpoint to go on later.",
    Ending.GAVE_UP: (
        "The search stopped early, as it predicted no end within ten minutes. To go on, give a time_limit, "
        "which it will use, and a checkpoint, so that no work is repeated."
    ),
}


def in_words(rankings: Sequence[Ranking]) -> str:
    claims = [_claim(ranking) for ranking in rankings]
    if len(set(claims)) > 1:
        claims = [_STEPS[ranking.step] + claim for ranking, claim in zip(rankings, claims, strict=True)]
    endings = {ranking.coverage.ending for ranking in rankings}
    way_on = [words for ending, words in _WAYS_ON.items() if ending in endings][:1]
    return " ".join([*dict.fromkeys(claims), *_false_bounds(rankings), *way_on])


def doubts(rankings: Sequence[Ranking]) -> list[str]:
    """What `select` warns of: one message, or none."""
    finished = all(ranking.coverage.ending == Ending.FINISHED for ranking in rankings)
    return [] if finished and not _false_bounds(rankings) else [in_words(rankings)]


def _claim(ranking: Ranking) -> str:
    coverage = ranking.coverage
    if coverage.claim == Claim.ALL_FITTED:
        return "Every model was fitted."
    if coverage.claim == Claim.PROVED:
        proved = "best model is" if coverage.n_proved == 1 else f"{coverage.n_proved:,} best models are"
        others = "" if coverage.exact else " The others are the best found."
        return f"The {proved} proved, {_CONDITION}.{others}"
    found = f"This is the best model found in {ranking.n_fitted:,} fits, and is not proved to be the best."
    if coverage.gap is None or not math.isfinite(coverage.gap):
        return found
    return f"{found} No other beats it by more than {coverage.gap:.2f} on the scale of −2ℓ, {_CONDITION}."


def _false_bounds(rankings: Sequence[Ranking]) -> list[str]:
    count = sum(ranking.coverage.n_false_bounds for ranking in rankings)
    words = (
        f"The likelihood has local maxima: {count:,} bounds proved too low and were set aside. Outlying "
        "covariate values are the usual cause, and a log scale the usual cure."
    )
    return [words] if count else []
