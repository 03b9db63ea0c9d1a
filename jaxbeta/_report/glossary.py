"""The terms of art, explained in the section where each first appears."""

from collections.abc import Sequence

from jaxbeta._selection.ranking import Ranking
from jaxbeta._summary import Note

_MODEL = (
    "A beta regression describes a proportion by two submodels, each a sum of terms: one for its mean μ, "
    "and one for its dispersion σ, where the variance is σ²μ(1 − μ). The precision φ = 1/σ² − 1 says the "
    "same in reverse. A link, such as the logit, turns that sum, the linear predictor η, into a value "
    "between 0 and 1. In the formula, the mean's terms stand before the | and the dispersion's after it."
)
_BOUNDARIES = {
    "inflated": (
        "This model is inflated: μ and σ describe only the values between 0 and 1, and a third submodel, the "
        "boundary, after a second |, gives the chances of exactly 0 and 1. Its coefficients are log odds: "
        "the logarithm of such a chance over that of a value in between. Effects on the mean include the "
        "0s and 1s."
    ),
    "ordered": (
        "This model is ordered: μ and σ describe only the values between 0 and 1, and the chances of "
        "exactly 0 and 1 follow from how η compares with a cutpoint for each, through expit, the inverse "
        "of the logit. Effects on the mean include the 0s and 1s."
    ),
}
EFFECTS = Note(
    "An effect is the change in a prediction, averaged over the rows: for one unit more of a number (a "
    "slope), or for one level against another. Its standard error (std err) measures its uncertainty, and "
    "lower and upper enclose a 95% confidence interval. The p-value is the chance of so large an estimate "
    "if there were no effect."
)
COEFFICIENTS = Note(
    "A coefficient (coef) is on the scale of the link, and the intercept is the value where every term is 0. "
    "A name such as f[T.b] sets level b of f against its first level. z is the coefficient over its standard "
    "error."
)
FIT = Note(
    "The log-likelihood ℓ (llf) says how probable the data are under the model: higher is better, and the "
    "null model has no terms. A fit has converged when it has reached a maximum of ℓ. AIC and BIC are −2ℓ "
    "plus a penalty for each coefficient: lower is better. A pseudo-R² runs from 0 to 1, and rests on a "
    "correlation (FC) or on ℓ (LR). Standard errors come from the information, the curvature of ℓ; a "
    "sandwich also allows for a wrong variance."
)
TESTS = Note(
    "Each test has a statistic χ² with df degrees of freedom. A small p-value speaks against the simpler "
    "model."
)
DIAGNOSTICS = Note(
    "A quantile residual says how far a row lies from its prediction, on a scale where a good model gives "
    "standard normal values: about 95% between −2 and 2, with no pattern."
)
IMPORTANCE = Note(
    "A term's importance is the summed weight of the models that have it, from 0 to 1. A dash marks a term "
    "that was no candidate there."
)
AVERAGED_EFFECTS = Note(
    "An effect is the change in a prediction, averaged over the rows: for one unit more of a number (a "
    "slope), or for one level against another. It is 0 in a model that lacks the variable. Over all models "
    "it has the standard deviation std err, and a probability of 95% or more to lie from lower to upper."
)
AVERAGED_COEFFICIENTS = Note(
    "A coefficient (coef) is on the scale of the link, and the intercept is the value where every term is 0. "
    "A name such as f[T.b] sets level b of f against its first level."
)
_PRIOR = (
    "A prior says what is plausible before the data are seen: here, that a slope is near 0, within a scale. "
    "The evidence of a model is how probable it makes the data, given that prior. The posterior says what is "
    "plausible after the data, and its mode is its highest point."
)
AVERAGE = Note(
    f"{_PRIOR} Each model counts by its posterior probability. Where the models are too many to fit, chains "
    "move among them at random, and visit each in proportion to that probability. The Monte Carlo error says "
    "how far another run could differ."
)

_METHODS = {
    "joint": "The joint method chooses the terms of all submodels at once.",
    "two-step": "The two-step method chooses the mean's terms first, and then the rest.",
}
SEARCHES = {
    "exhaustive": "An exhaustive search fits every model.",
    "bound": (
        "A bound search skips families of models that cannot win, because even the largest of them, the "
        "bounding fit, explains the data too poorly."
    ),
    "local": "A local search adds, drops and swaps terms until no such move helps.",
}
_CRITERIA = (
    "The candidates are the terms to choose from. AIC, HQ and SIC (or BIC) charge for each coefficient, "
    "mostly in that order of severity, and a c marks a correction for small samples. Names with R2 are "
    "adjusted shares of explained variation, and PS1–PS7 are pairs of criteria. The paper is Bayer and "
    "Cribari-Neto (2017), Model selection criteria in beta regression with varying dispersion."
)
_GUARD = (
    "The guard stops a few rows from carrying a model: it is credited with no more ℓ than it earns when "
    "each row is predicted by a fit without it, plus its number of coefficients, k."
)
_FOLDS = (
    "CV and LOO are cross-validation: the rows are split into folds, and each fold is scored by a fit to the "
    "others. Under LOO each row is a fold."
)


def of_model(family: str, with_prior: bool) -> str:
    return " ".join(filter(None, [_MODEL, _BOUNDARIES.get(family), _PRIOR * with_prior]))


def of_search(method: str, rankings: Sequence[Ranking]) -> Note:
    guard = [_GUARD] * any(each.is_guarded for each in rankings)
    folds = [_FOLDS] * any(each.folds is not None for each in rankings)
    return Note(" ".join([_METHODS[method], _CRITERIA, *guard, *folds]))
