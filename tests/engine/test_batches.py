import subprocess
import sys

import jax
import numpy as np
import pytest
from statsmodels.datasets import star98
from statsmodels.othermod.betareg import BetaModel

import jaxbeta as jb
from jaxbeta._engine.families.beta import Beta
from jaxbeta._engine.families.links import find_links
from jaxbeta._engine.optimize.dispatch import along_paths, by_lbfgs
from jaxbeta._engine.optimize.solve import fit_models, fit_neighbours, solve
from jaxbeta._engine.optimize.starts import flat_starts
from jaxbeta._engine.problem import Problem
from tests import datasets, truth

MASKS = truth.all_masks(4)
Y, X = truth.arrays(datasets.simulated())


def gains(y, X, masks, params):
    p = X.shape[1]
    return np.array(
        [
            truth.left_to_gain(y, X[:, m[:p]], X[:, m[p:]], row[m])
            for m, row in zip(masks, params, strict=True)
        ]
    )


def test_a_batch_reaches_the_maxima_of_statsmodels():
    masks = MASKS[::23]
    batch = jb.fit_masks(Y, X, X, masks, dispersion_link="log_precision")
    for mask, params, llf in zip(masks, batch.params, batch.llf, strict=True):
        peer = BetaModel(Y, X[:, mask[:5]], X[:, mask[5:]]).fit(method="newton", disp=False)
        assert llf == pytest.approx(peer.llf, abs=1e-8)
        np.testing.assert_allclose(params[mask], peer.params, rtol=1e-6, atol=1e-8)
        assert (params[~mask] == 0).all()


@pytest.mark.parametrize(
    "links", [("logit", "logit"), pytest.param(("probit", "cloglog"), marks=pytest.mark.thorough)]
)
def test_refined_fits_along_paths_agree_with_exact_ones(links):
    problem, masks = Problem(Beta(find_links(*links)), Y, (X, X)), np.tile(MASKS, (4, 1))
    fast, careful = (
        along_paths(problem, masks, np.zeros(len(masks), int), -np.inf),
        fit_models(problem, masks),
    )
    refined = fast.converged
    assert refined.mean() > 0.8
    np.testing.assert_allclose(fast.llf[refined], careful.llf[refined], rtol=0, atol=1e-6)
    np.testing.assert_allclose(fast.residual_sums[refined], careful.residual_sums[refined], rtol=1e-5)


@pytest.mark.parametrize("phi", [2e3, 1e6, 1e9])
def test_an_approximate_fit_is_as_good_as_it_says_whatever_the_rows_and_the_precision(phi):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(4000), rng.uniform(size=(4000, 4))])
    mu = 1 / (1 + np.exp(-X[:, :3] @ [0.5, -1, 1]))
    problem = Problem(Beta(find_links("logit", "logit")), rng.beta(mu * phi, (1 - mu) * phi), (X, X))
    masks = MASKS[MASKS[:, :3].all(1)]
    approximate, exact = (
        fit_neighbours(problem, masks, np.zeros(len(masks), int), None),
        fit_models(problem, masks),
    )
    assert problem.low_dtype == "float32" and approximate.converged.all()
    assert (np.abs(approximate.llf - exact.llf) <= approximate.error + 1e-6).all()


def test_lbfgs_alone_finds_the_maximum():
    problem = Problem(Beta(find_links("logit", "logit")), Y, (X, X))
    fits = fit_models(problem, MASKS[-2:])
    again = by_lbfgs(problem, fits.masks, fits.responses, flat_starts(problem, fits.masks, fits.responses))
    assert again.converged.all()
    np.testing.assert_allclose(again.llf, fits.llf, rtol=0, atol=1e-8)


def test_each_model_may_have_its_own_response():
    responses = np.array([np.random.default_rng(seed).permutation(Y) for seed in range(5)])
    batch = jb.fit_masks(responses, X, X, MASKS[-5:])
    alone = [jb.fit_masks(y, X, X, mask[None]).llf[0] for y, mask in zip(responses, MASKS[-5:], strict=True)]
    np.testing.assert_allclose(batch.llf, alone, rtol=0, atol=1e-8)


def test_masks_may_leave_out_an_intercept():
    masks = MASKS[-3:].copy()
    masks[0, 0] = masks[1, 5] = False
    batch = jb.fit_masks(Y, X, X, masks)
    assert batch.converged.all()
    assert gains(Y, X, masks, batch.params).max() < 1e-10


def test_weights_and_offsets_enter_the_likelihood():
    rng = np.random.default_rng(1)
    weights, (first, second) = rng.integers(0, 4, len(Y)), rng.normal(size=(2, len(Y))) / 4
    batch = jb.fit_masks(Y, X, X, MASKS[-1:], weights=weights, offset=first, dispersion_offset=second)
    beta, gamma = batch.params[0].reshape(2, -1)
    assert batch.llf[0] == pytest.approx(
        weights @ truth.log_densities(Y, X @ beta + first, X @ gamma + second)
    )


def test_statuses_tell_failures_apart():
    awkward = X.copy()
    awkward[:, 3], awkward[:, 4] = X[:, 1] + X[:, 2], np.arange(len(Y)) == 7
    masks = np.array([[1, 1, 1, 0, 0, 1, 0, 0, 0, 0], [1, 1, 1, 1, 0, 1, 0, 0, 0, 0], [1, 0, 0, 0, 1] * 2])
    batch = jb.fit_masks(Y, awkward, awkward, masks)
    assert list(batch.status) == [jb.Status.CONVERGED, jb.Status.RANK_DEFICIENT, jb.Status.UNBOUNDED]
    assert list(np.isnan(batch.llf)) == [False, True, True]


def test_a_start_at_which_the_mean_underflows_still_reaches_the_maximum():
    problem = Problem(Beta(find_links("logit", "logit")), Y, (X, X))
    start = np.array([[-900.0, 300, 0, 0, 0, -1, 0, 0, 0, 0]])
    assert fit_models(problem, MASKS[-1:], None, start).llf == pytest.approx(
        fit_models(problem, MASKS[-1:]).llf
    )


@pytest.mark.parametrize("nu", [-9.0, -17.0])
def test_a_fit_from_a_huge_precision_comes_back_to_the_maximum(nu):
    """At the lower ν it starts past the limit of precision, and must not be taken to have diverged."""
    problem = Problem(Beta(find_links("logit", "logit")), Y, (X, X))
    starts = np.zeros(MASKS[-1:].shape)
    starts[0, problem.p] = nu
    solved = solve(problem, MASKS[-1:], None, starts)
    assert solved.converged.all()
    assert solved.llf == pytest.approx(fit_models(problem, MASKS[-1:]).llf, abs=1e-8)


@pytest.mark.thorough
def test_wide_models_with_constant_dispersion_reach_the_maxima_of_statsmodels():
    y, wide = truth.arrays(datasets.simulated(n=200, m=40))
    masks = np.hstack([~np.eye(41, dtype=bool)[1:6], np.tile(np.arange(41) == 0, (5, 1))])
    batch = jb.fit_masks(y, wide, wide, masks)
    peers = [BetaModel(y, wide[:, mask[:41]]).fit(method="newton", disp=False).llf for mask in masks]
    np.testing.assert_allclose(batch.llf, peers, rtol=0, atol=1e-7)


@pytest.mark.thorough
def test_small_samples_converge_and_their_gradients_say_so(request):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(25), rng.uniform(size=(25, 4))])
    mu, phi = 1 / (1 + np.exp(-X @ [-1.5, 1, 1, 0, 0])), (1 + np.exp(X @ [1, 1.25, 0.5, 0.25, 0])) ** 2 - 1
    responses = rng.beta(mu * phi, (1 - mu) * phi, size=(200, 25))
    problem = Problem(Beta(find_links("logit", "logit")), responses[0], (X, X))
    stuck = 0
    for group in responses.reshape(4, 50, 25):
        numbers = np.arange(50).repeat(len(MASKS))
        fits = fit_neighbours(problem.with_response(group), np.tile(MASKS, (50, 1)), numbers, -np.inf)
        stuck += (fits.status == jb.Status.NOT_CONVERGED).sum()
        for fit in (fits[fits.converged & (numbers == number)] for number in range(50)):
            some = fit[:: 1 if request.config.getoption("thorough") else 7]
            params = problem.to_user_scale(some.params)
            assert gains(group[some.responses[0]], X, some.masks, params).max() < 1e-6
    assert stuck < 0.005 * 200 * len(MASKS)


@pytest.mark.thorough
def test_badly_scaled_collinear_columns_converge_and_their_gradients_say_so():
    data = star98.load_pandas()
    y = (data.endog["NABOVE"] / data.endog.sum(axis=1)).to_numpy()
    X = np.column_stack([np.ones(len(y)), data.exog.iloc[:, :10]])
    masks = truth.all_masks(10)[np.random.default_rng(0).choice(4**10, 6000, replace=False)]
    batch = jb.fit_masks(y, X, X, masks)
    assert batch.converged.mean() > 0.995
    assert gains(y, X, masks[batch.converged], batch.params[batch.converged]).max() < 1e-6


def test_the_users_jax_settings_stay_as_they_were():
    assert jb.fit_masks(Y, X, X, MASKS[:2]).llf.dtype == np.float64
    assert jax.numpy.ones(1).dtype == np.float32


def test_a_later_process_compiles_nothing():
    script = (
        "import jax, jaxbeta, tests.datasets as d\n"
        "jax.stages.Lowered.compile = None\n"
        "print(jaxbeta.select('y ~ .', d.simulated(seed=1)).n_models)"
    )
    jb.select("y ~ .", datasets.simulated())
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "32\n"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y * 2}, "strictly between 0 and 1"),
        ({"y": Y[1:]}, "X has 100 rows, but y has 99"),
        ({"y": np.array([Y, Y])}, "2 responses for 256 masks"),
        ({"X": X * np.nan}, "X has missing or infinite values"),
        ({"masks": MASKS[:, 1:]}, "10 columns"),
        ({"masks": MASKS * 2}, "True and False"),
        ({"weights": -np.ones(100)}, "must not be negative"),
        ({"link": "logti"}, "Did you mean 'logit'"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    with pytest.raises(jb.InputError, match=message):
        jb.fit_masks(**{"y": Y, "X": X, "Z": X, "masks": MASKS} | change)
