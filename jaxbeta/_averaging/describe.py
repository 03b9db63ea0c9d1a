"""An average in words."""

from jaxbeta._averaging.posterior import Summarised
from jaxbeta._engine.families.links import Links
from jaxbeta._input.design import Design
from jaxbeta._model.describe import describe_boundary
from jaxbeta._search.sampling.settings import SAMPLER
from jaxbeta._selection.describe import large_count
from jaxbeta._summary import Facts

LEGEND = (
    "A coefficient counts as 0 in a model that lacks it, and inclusion is the probability of the models that "
    "have it. The estimates are posterior means. Their spread and intervals include the uncertainty of the "
    "model."
)


def number_of_models(posterior: Summarised) -> str:
    return "at most " * (not posterior.counted) + large_count(int(posterior.n_models))


def claim(posterior: Summarised) -> str:
    if not posterior.n_chains:
        return "Every model was fitted." if posterior.finished else "Only some of the models were fitted."
    return (
        f"The models were sampled by {posterior.n_chains} chains, whose spread puts the Monte Carlo error of "
        f"every inclusion probability at {posterior.errors.max():.3f} or less."
    )


def doubts(posterior: Summarised) -> list[str]:
    """What `average` warns of: one message, or none."""
    if not posterior.finished:
        basis = (
            "chains that may not have left their starts" if posterior.n_chains else "only some of the models"
        )
        return [f"The average stopped early, and rests on {basis}. Allow more time."]
    if (error := posterior.errors.max()) <= SAMPLER.agreeing:
        return []
    return [
        f"The chains disagree, so an inclusion probability may be off by {2 * error:.2f} or more. "
        "Predictions are less affected, since similar terms stand in for each other. Try fewer candidates, "
        "or more work, as with effort=10."
    ]


def facts(design: Design, links: Links, posterior: Summarised, rules: str) -> Facts:
    values = {
        "Response": design.response,
        "Family": describe_boundary(design) if design.family != "beta" else "",
        "Observations": design.nobs,
        "Links": f"{links.mean.name}, {links.dispersion.name}",
        "Prior": str(design.prior or "normal, averaged over its scales"),
        "Rules": rules,
        "Models": number_of_models(posterior),
        "Fits": f"{posterior.n_fitted:,}, of which {posterior.n_failed:,} found no mode",
    }
    return Facts({name: value for name, value in values.items() if value})
