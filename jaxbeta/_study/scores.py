"""The size and the risk of each chosen model."""

import numpy as np

from jaxbeta._engine.columns import batches
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize.multistart import Multistart
from jaxbeta._engine.optimize.nesting import GOLDEN_RATIO, model_keys
from jaxbeta._engine.optimize.solve import fit_models
from jaxbeta._engine.problem import Problem
from jaxbeta._study.experiment import Experiment, Outcomes, Scored
from jaxbeta._study.process import Sample


def scored(experiment: Experiment, sample: Sample, outcomes: Outcomes, fits: Fits | None) -> Scored:
    """`experiment` is that of this `sample`. The chosen models are among the `fits`, or else are fitted."""
    problem, masks = experiment.problem, experiment.space.masks(outcomes.terms)
    responses, chosen = np.nonzero(outcomes.made)[0], masks[outcomes.made]
    # Most criteria agree, so there are few models to score.
    keys, first, inverse = np.unique(_keys(chosen, responses), return_index=True, return_inverse=True)
    if fits is None:
        fits = fit_models(problem, chosen[first], responses[first])
        Multistart(problem).restart(fits, np.arange(len(fits)))
    else:
        fits = _among(fits, keys)
    risk = np.full(outcomes.made.shape, np.nan)
    risk[outcomes.made] = _squared_errors(problem, fits.params, np.exp(sample.distribution.log_mu))[inverse]
    return Scored(
        **vars(outcomes),
        k=masks.sum(2, dtype=np.int16),
        risk=risk,
        n_clipped=sample.n_clipped,
        fingerprint=experiment.process.fingerprints(sample),
    )


def _keys(masks: np.ndarray, responses: np.ndarray) -> np.ndarray:
    return model_keys(masks) + responses.astype(np.uint64) * np.uint64(GOLDEN_RATIO)


def _among(fits: Fits, keys: np.ndarray) -> Fits:
    """The fit with each of these keys; the highest, if several searches have fitted that model."""
    own = _keys(fits.masks, fits.responses)
    places = np.flatnonzero(fits.converged & np.isin(own, keys))
    places = places[np.lexsort((-fits.value[places], own[places]))]
    return fits[places[np.searchsorted(own[places], keys)]]


def _squared_errors(problem: Problem, params: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """For each model, the mean over the rows of (μ̂ − μ)²."""
    errors = np.empty(len(params))
    for part in batches(len(params), len(mu)):
        # Not a matrix product, for which BLAS would start threads beside those that run chunks.
        eta = np.einsum("mj,ij->mi", params[part, : problem.p], problem.mean.values) + problem.offsets[0]
        errors[part] = np.einsum("mi,i->m", (problem.links.mean.invert(eta) - mu) ** 2, problem.weights)
    return errors / problem.nobs
