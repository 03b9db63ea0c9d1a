"""A new family, and a new objective, run through the solver as it stands."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from scipy import optimize

from jaxbeta._engine.families.beta import Beta
from jaxbeta._engine.families.links import find_links
from jaxbeta._engine.objective import RowSum
from jaxbeta._engine.optimize.multistart import Multistart
from jaxbeta._engine.optimize.solve import fit_models
from jaxbeta._engine.problem import Problem
from tests import datasets, truth


@dataclass(frozen=True)
class Ridge:
    inner: RowSum
    monotone, cost = False, 1.0

    def evaluate(self, data, model, params, blend):
        at = self.inner.evaluate(data, model, params, blend)
        curvature = None if blend is None else at.curvature + 20 * jnp.eye(len(params)).ravel()
        return at._replace(
            value=at.value - 10 * params @ params, gradient=at.gradient - 20 * params, curvature=curvature
        )

    def residual_sums(self, *arguments):
        return self.inner.residual_sums(*arguments)

    def laplace(self, *arguments):
        return None


def test_a_penalised_objective_is_maximised_and_the_likelihood_is_reported_beside_it():
    y, X = truth.arrays(datasets.simulated())
    X[:, 1:] = (X[:, 1:] - X[:, 1:].mean(0)) / X[:, 1:].std(0)
    problem = Problem(Beta(find_links("logit", "logit")), y, (X, X))
    problem.objective = Ridge(problem.objective)
    fit = fit_models(problem, np.ones((1, 10), bool))

    def llf(theta):
        return truth.log_densities(y, X @ theta[:5], X @ theta[5:]).sum()

    best = optimize.minimize(
        lambda theta: 10 * theta @ theta - llf(theta), np.zeros(10), method="L-BFGS-B", tol=1e-13
    )
    np.testing.assert_allclose(fit.params[0], best.x, atol=1e-5)
    np.testing.assert_allclose([fit.value[0], fit.llf[0]], [-best.fun, llf(fit.params[0])], atol=1e-3)
    assert not Multistart(problem).can_bound(fit.masks).any()
