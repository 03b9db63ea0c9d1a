"""Agreement with the R packages betareg and gamlss."""

import functools
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxbeta as jb
from jaxbeta._model.inference.bias import adjust
from tests.datasets import REFERENCE, betareg_data
from tests.scoring import design_and_links, scored

REFERENCES = json.loads((REFERENCE / "fits.json").read_text())
QUANTITIES = {
    "mean": lambda fit: fit.fittedvalues,
    "variance": lambda fit: fit.predict(kind="variance"),
    "quantile_90": lambda fit: fit.predict(kind="quantile", q=0.9),
    "residual_quantile": lambda fit: fit.residuals("quantile"),
    "residual_pearson": lambda fit: fit.residuals("pearson"),
    "residual_sweighted2": lambda fit: fit.residuals("sweighted2"),
    "hat": lambda fit: fit.leverage,
    "cooks_distance": lambda fit: fit.cooks_distance,
}


# The others are reached by scoring from R's estimates, and by the solver under --thorough.
SOLVED = {("logit", "logit"), ("logit", "log_precision")}


def links_of(entry):
    return entry["link"], entry["dispersion_link"]


def scored_from_r(entry, data):
    design, links = design_and_links(entry, data)
    order = in_the_order_of_r(pd.Series(range(len(design.labels)), design.labels), entry)
    return scored(
        design, links, np.array([*entry["mean"].values(), *entry["dispersion"].values()])[np.argsort(order)]
    )


def those_with(key):
    cases = [
        pytest.param(
            number,
            id=f"{number}-{each['data']}-{each['link']}-{each['dispersion_link']}",
        )
        for number, each in enumerate(REFERENCES)
        if key in each
    ]
    return pytest.mark.parametrize("number", cases)


@functools.cache
def refit(number, solved=False):
    reference = REFERENCES[number]
    data = betareg_data(reference["data"])
    arguments = (reference["formula"], data, reference["link"], reference["dispersion_link"])
    if not solved and links_of(reference) not in SOLVED:
        return jb.Fit(scored_from_r(reference, data))
    if "response" in reference:
        with pytest.warns(jb.JaxbetaWarning, match="boundary"):
            return jb.fit(*arguments, boundary="squeeze")
    return jb.fit(*arguments, weights=np.resize([1, 2, 3], len(data)) if "weights" in reference else None)


def in_the_order_of_r(values, reference):
    def as_in_r(column):
        for ours, theirs in {"Intercept": "(Intercept)", "C(batch)": "batch", "[T.": "", "]": ""}.items():
            column = column.replace(ours, theirs)
        return column

    named = {(side, as_in_r(column)): value for (side, column), value in values.items()}
    return [named[side, column] for side in ("mean", "dispersion") for column in reference[side]]


@those_with("loglik")
@pytest.mark.parametrize("solved", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_likelihood_and_coefficients_agree_with_r(number, solved):
    fit, reference = refit(number, solved), REFERENCES[number]
    assert fit.llf == pytest.approx(reference["loglik"], abs=1e-6)
    expected = [*reference["mean"].values(), *reference["dispersion"].values()]
    assert_allclose(in_the_order_of_r(fit.params, reference), expected, rtol=1e-5)


@those_with("se_expected")
def test_standard_errors_agree_with_betareg(number):
    reference = REFERENCES[number]
    assert_allclose(in_the_order_of_r(refit(number).bse, reference), reference["se_expected"], rtol=1e-5)


@those_with("first_rows")
def test_predictions_and_diagnostics_agree_with_betareg(number):
    for name, expected in REFERENCES[number]["first_rows"].items():
        assert_allclose(QUANTITIES[name](refit(number))[:5], expected, rtol=1e-5, err_msg=name)


@those_with("reset_lr")
@pytest.mark.parametrize("solved", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_reset_agrees_with_betareg(number, solved):
    fit, reference = refit(number, solved), REFERENCES[number]
    expected = pytest.approx(reference["reset_lr"], rel=1e-5)
    if solved or links_of(reference) in SOLVED:
        assert (fit.reset_test().statistic, fit.reset_test().df) == (expected, 1)
        return
    data = betareg_data(reference["data"]).assign(squared=fit.predict(kind="linear") ** 2)
    mean, *dispersion = reference["formula"].split("|")
    wider = design_and_links(reference | {"formula": "|".join([f"{mean} + squared", *dispersion])}, data)
    assert 2 * (scored(*wider, fit.params.reindex(wider[0].labels, fill_value=0)).llf - fit.llf) == expected


def entries(*kinds):
    found = [each for each in json.loads((REFERENCE / "one_fit.json").read_text()) if each["kind"] in kinds]
    return pytest.mark.parametrize("entry", found, ids=lambda each: "{kind}-{data}-{link}".format_map(each))


def fit_entry(entry, **options):
    data = betareg_data(entry["data"])
    if links_of(entry) not in SOLVED and "mean" in entry:
        maximum = scored_from_r(entry, data)
        return jb.Fit(replace(maximum, adjustment=options and adjust(maximum.maximum, options["bias"]))), data
    return jb.fit(entry["formula"], data, entry["link"], entry["dispersion_link"], **options), data


@entries("BC", "BR")
def test_bias_adjusted_fits_agree_with_betareg(entry):
    fit, _ = fit_entry(entry, bias={"BC": "correct", "BR": "reduce"}[entry["kind"]])
    assert fit.llf == pytest.approx(entry["loglik"], abs=1e-6)
    expected = [*entry["mean"].values(), *entry["dispersion"].values()]
    assert_allclose(in_the_order_of_r(fit.params, entry), expected, rtol=1e-6)
    assert_allclose(in_the_order_of_r(fit.bse, entry), entry["se_expected"], rtol=1e-6)


@entries("loo")
def test_leave_one_out_densities_agree_with_refits_by_betareg(entry):
    densities = fit_entry(entry)[0].loo()
    assert_allclose([densities.sum(), *densities[:5]], [entry["cv"], *entry["cv_first_rows"]], 0, 1e-6)


@entries("HC0", "cluster")
@pytest.mark.parametrize("bread", ["expected", "observed"])
def test_sandwich_and_clustered_errors_agree_with_r(entry, bread):
    fit, data = fit_entry(entry)
    options = (
        {"cov": "cluster", "groups": data[entry["cluster"]]} if "cluster" in entry else {"cov": "sandwich"}
    )
    errors = fit.tidy(bread=bread, **options)["std_error"].set_axis(fit.params.index)
    assert_allclose(in_the_order_of_r(errors, entry), entry[f"se_sandwich_{bread}_bread"], rtol=1e-6)
