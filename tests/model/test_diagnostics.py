import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbeta as jb
from jaxbeta._engine.status import Status
from jaxbeta._model.diagnostics import envelope
from jaxbeta._model.diagnostics.envelope import half_normal_envelope
from jaxbeta._model.diagnostics.residuals import residuals
from jaxbeta._model.point import Point
from tests.model.shared import FULL


def test_response_and_deviance_residuals_follow_their_definitions(full, reading_skills):
    y, mu, phi = reading_skills["y"], full.fittedvalues, full.predict(kind="precision")
    saturated, fitted = (stats.beta.logpdf(y, at * phi, (1 - at) * phi) for at in (y, mu))
    assert_allclose(full.residuals("response"), y - mu, atol=1e-15)
    assert_allclose(
        full.residuals("deviance"), np.sign(y - mu) * np.sqrt(2 * abs(saturated - fitted)), rtol=1e-7
    )


def test_residuals_carry_the_labels_of_the_rows_that_were_used(mixed):
    fit = jb.fit("y ~ x", mixed.assign(x=mixed["x"].mask(mixed.index == "row 3")))
    for values in (fit.residuals(), fit.leverage, fit.cooks_distance, fit.fittedvalues):
        assert values.index.equals(mixed.index.drop("row 3"))


def test_a_quantile_residual_is_finite_where_its_tail_underflows(mixed):
    model, y = jb.fit("y ~ 1", mixed)._point, mixed["y"].to_numpy()
    sharp = Point(model.design, model.links, np.array([0.0, np.log(1 / 99)]))  # μ = ½, σ = 0.01
    found = residuals(sharp, "quantile")
    assert found.min() < -40 and found.max() > 40
    for row in (y.argmin(), y.argmax()):
        tail = mpmath.betainc(4999.5, 4999.5, 0, min(y[row], 1 - y[row]), regularized=True)
        assert float(mpmath.log(mpmath.ncdf(-abs(found[row])))) == pytest.approx(
            float(mpmath.log(tail)), rel=1e-6
        )


@pytest.mark.filterwarnings("error")
def test_a_row_with_its_own_coefficient_has_leverage_one_and_no_cooks_distance(mixed):
    fit = jb.fit("y ~ x + alone", mixed.assign(alone=mixed.index == "row 0"))
    assert fit.leverage.iloc[0] == pytest.approx(1) and fit.leverage.sum() == pytest.approx(3)
    for values in (fit.cooks_distance, fit.residuals("sweighted2")):
        assert values.index[values.isna()].tolist() == ["row 0"]


def test_the_envelope_is_that_of_refitting_each_simulated_response(mixed):
    formula = "y ~ x + group | z + group"
    fit = jb.fit(formula, mixed)
    band = half_normal_envelope(fit._point, kind="pearson", draws=9, alpha=0.25, seed=3)
    refits = [jb.fit(formula, mixed.assign(y=y)) for _, y in fit.simulate(draws=9, seed=3).items()]
    ranked = np.sort([np.sort(refit.residuals("pearson").abs()) for refit in refits], axis=0)
    assert_allclose([band.lower, band.median, band.upper], ranked[[1, 4, 7]], atol=1e-7)
    assert_allclose(band.observed, fit.residuals("pearson").abs().iloc[band.rows])
    assert band.n_failed == 0 and (np.diff(band.observed) >= 0).all()
    assert_allclose(band.theoretical, stats.halfnorm.ppf((np.arange(48) + 0.625) / 48.25))


def test_the_envelope_refits_in_one_batch_and_counts_failures(reading_skills, monkeypatch):
    batches, fit_models = [], envelope.fit_models

    def failing_twice(*arguments):
        fits = fit_models(*arguments)
        fits.status[:2], fits.params[:2] = Status.NOT_CONVERGED, np.nan
        batches.append(len(fits))
        return fits

    monkeypatch.setattr(envelope, "fit_models", failing_twice)
    band = half_normal_envelope(jb.fit(FULL, reading_skills)._point, draws=20)
    assert (batches, band.n_failed) == ([20], 2)
    assert np.isfinite(band.upper).all()
