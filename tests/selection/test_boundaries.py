"""Selection among inflated and ordered models, against brute force over `fit` and against R."""

import itertools
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxbeta as jb
from jaxbeta._cli import main
from jaxbeta._search import split
from jaxbeta.sklearn import BetaSelector
from tests import datasets

CANDIDATES = {
    "inflated": {"mean": ["x1", "x3"], "dispersion": ["x3"], "boundary": ["x1", "x2", "x3"]},
    "ordered": {"mean": ["x1", "x2", "x3"], "dispersion": ["x1", "x3"]},
}
CRITERIA = ["AIC", "AICc", "SIC", "SICc", "HQ", "HQc", "R2_LR", *(f"R2_LRw{j}" for j in range(1, 6))]


def formula_of(parts):
    return "y ~ " + " | ".join(" + ".join(terms) or "1" for terms in parts)


def subsets(terms):
    return [each for size in range(len(terms) + 1) for each in itertools.combinations(terms, size)]


def reference(kind):
    entries = json.loads((datasets.REFERENCE / "boundaries.json").read_text("utf-8"))
    return next(each for each in entries if each["kind"] == kind)


class Case:
    def __init__(self, family, seed, **shape):
        self.family, self.sides = family, list(CANDIDATES[family])
        self.data, self.formula = (
            datasets.with_ends(family, seed=seed, **shape),
            formula_of(CANDIDATES[family].values()),
        )
        models = itertools.product(*map(subsets, CANDIDATES[family].values()))
        self.fits = {model: jb.fit(formula_of(model), self.data, boundary=family) for model in models}
        rows = [
            {**dict(zip(self.sides, model, strict=True)), "llf": fit.llf, **fit.criteria}
            for model, fit in self.fits.items()
        ]
        self.models = pd.DataFrame(rows)

    def select(self, *arguments, **options):
        return jb.select(self.formula, self.data, *arguments, boundary=self.family, **options)

    def check(self, table, criterion, top, among=slice(None)):
        best = self.models.loc[among].sort_values(criterion, ascending=not criterion.startswith("R2"))[:top]
        assert table[self.sides].to_numpy().tolist() == best[self.sides].to_numpy().tolist()
        assert_allclose(table[["llf", *CRITERIA]], best[["llf", *CRITERIA]], atol=1e-6)


@pytest.fixture(scope="module", params=CANDIDATES)
def case(request):
    return Case(request.param, 0)


@pytest.fixture(scope="module")
def exhaustive(case):
    return case.select("joint", "AICc", "exhaustive", top=3)


def test_an_exhaustive_search_ranks_by_all_twelve_criteria(case, exhaustive):
    for criterion in CRITERIA:
        case.check(exhaustive.table(criterion), criterion, 3)
    fits = {"inflated": 8 + 8, "ordered": 32}[case.family]
    assert (exhaustive.n_models, exhaustive.n_fitted, exhaustive.n_proved) == (len(case.models), fits, 3)
    assert exhaustive.exact and sorted(exhaustive.choices().index) == sorted(CRITERIA)
    for rank in (1, 3):
        own = case.fits[tuple(exhaustive.table()[case.sides].iloc[rank - 1])]
        assert_allclose(exhaustive.model(rank).tidy().iloc[:, 2:4], own.tidy().iloc[:, 2:4], atol=1e-6)


@pytest.mark.parametrize("search", ["bound", "local"])
@pytest.mark.parametrize("criterion", ["HQc", "R2_LRw5"])
def test_bound_and_local_searches_find_the_best(case, search, criterion):
    selection = case.select("joint", criterion, search, top=6)
    case.check(selection.table(), criterion, 6)
    assert (selection.exact, selection.n_proved) == ((True, 6) if search == "bound" else (False, 0))


@pytest.mark.parametrize(
    "search", ["exhaustive", *(pytest.param(each, marks=pytest.mark.thorough) for each in ("bound", "local"))]
)
def test_too_many_boundary_submodels_are_searched_with_the_rest(case, search, monkeypatch):
    monkeypatch.setattr(split, "_affordable", lambda _: 0)
    case.check(case.select("joint", "AICc", search, top=6).table(), "AICc", 6)


@pytest.mark.parametrize(("seed", "ends"), [(1, (0,)), (2, (1,)), (3, (0, 1)), (4, (0, 1))])
@pytest.mark.parametrize("family", CANDIDATES)
@pytest.mark.filterwarnings("ignore:.*separated")
@pytest.mark.thorough
def test_other_seeds_and_single_ends(family, seed, ends):
    case = Case(family, seed, ends=ends, n=60)
    for search, criterion in itertools.product(("exhaustive", "bound", "local"), ("SICc", "R2_LRw4")):
        case.check(case.select("joint", criterion, search, top=10).table(), criterion, 10)


def test_rules_hold_in_every_submodel(case):
    terms = case.models[case.sides]
    allowed = terms.map(lambda own: not {"x1", "x3"} <= set(own) and ("x2" not in own or "x1" in own)).all(
        axis=1
    )
    for search in ("exhaustive", "bound", "local"):
        selection = case.select("joint", "HQc", search, top=5, exclude=[("x1", "x3")], requires={"x2": "x1"})
        case.check(selection.table(), "HQc", 5, allowed)
        assert selection.n_models == allowed.sum()


def test_step_two_chooses_the_dispersion_and_the_boundary(case):
    selection, models = case.select("two-step", ("SIC", "AICc"), top=4), case.models
    constant = models[case.sides[1:]].map(len).sum(axis=1) == 0
    case.check(selection.table(step="mean"), "SIC", 4, constant)
    case.check(selection.table(), "AICc", 4, models["mean"] == selection.best.mean_terms)


def test_restrictions_hold_in_every_submodel(case):
    options = {"keep_boundary": "x3"} if case.family == "inflated" else {}
    selection, terms = case.select("joint", "AIC", top=5, max_terms=2, **options), case.models[case.sides]
    allowed = (terms.map(len) <= 2).all(axis=1) & terms.iloc[:, -1].map(
        lambda own: "x3" in own or not options
    )
    case.check(selection.table(), "AIC", 5, allowed)
    assert selection.n_models == allowed.sum()


@pytest.mark.parametrize("criterion", ["SIC", "AICc"])
def test_importance_is_summed_over_all_models(case, exhaustive, criterion):
    weights, importance = softmax(-case.models[criterion] / 2), exhaustive.importance(criterion)
    for side, terms in CANDIDATES[case.family].items():
        truth = [weights @ np.array([term in own for own in case.models[side]]) for term in terms]
        assert_allclose(importance[side][terms], truth, atol=1e-7)


def test_an_average_weighs_each_models_coefficients_and_predictions(case):
    average = case.select("joint", "AIC", "exhaustive", top=128).average()
    weights, fits = softmax(-case.models["AIC"] / 2), case.fits.values()
    params = [fit.params.reindex(average.params.index, fill_value=0) for fit in fits]
    assert_allclose(average.params, weights @ np.array(params), atol=1e-6)
    for kind in ("mean", "zero"):
        assert_allclose(
            average.predict(kind=kind),
            weights @ np.array([fit.predict(kind=kind) for fit in fits]),
            atol=1e-7,
        )


@pytest.mark.parametrize(
    ("method", "criterion", "reason"),
    [
        ("joint", "R2_FC", "infinite at 0 and 1"),
        ("joint", "R2_HS", "takes μ and σ"),
        ("two-step", "PS6", "R2_D3"),
    ],
)
def test_a_criterion_with_no_meaning_is_refused(case, exhaustive, method, criterion, reason):
    with pytest.raises(jb.InputError, match=reason):
        case.select(method, criterion)
    with pytest.raises(jb.InputError, match="R2_D1 has no meaning"):
        exhaustive.table("R2_D1")


def test_separated_models_are_ranked_by_their_supremum_and_marked():
    data = datasets.with_ends("inflated")
    data["g"] = np.where((data["y"] > 0) & (data.index % 2 == 0), "b", "a")
    with pytest.warns(jb.JaxbetaWarning, match="separated: through g"):
        selection = jb.select("y ~ x1 | 1 | g + x2", data, "joint", "AIC", boundary="inflated")
    table = selection.table()
    assert table["separated"].tolist() == ["g" in terms for terms in table["boundary"]]
    with warnings.catch_warnings(action="ignore"):
        assert table["llf"][0] == pytest.approx(jb.fit(selection.best.formula, data, boundary="inflated").llf)
    average = selection.average()
    assert average.params.isna().tolist() == [side in ("zero", "one") for side, _ in average.params.index]
    assert "separated" in str(selection.summary()) and "separated" in str(average.summary())


@pytest.mark.thorough
def test_cross_validation_sums_the_densities_of_refits_and_rules_out_a_lost_class():
    data = datasets.with_ends("inflated")
    first = data["y"].idxmin()
    data["g"] = (data.index == first) | ((data["y"] > 0) & (data.index % 3 == 0))  # one zero at this level
    table = jb.select("y ~ x1 | 1 | g + x2", data, "joint", "LOO", "exhaustive", boundary="inflated").table()
    assert sorted(set(table["boundary"])) == [(), ("x2",)]
    for *model, value in table[["mean", "dispersion", "boundary", "LOO"]].to_numpy():
        assert value == pytest.approx(
            jb.fit(formula_of(model), data, boundary="inflated").loo().sum(), abs=1e-6
        )


@pytest.mark.thorough
def test_the_guard_credits_a_model_with_its_leave_one_out_sum(case):
    table = case.select("joint", "AIC", "bound", guard=True, top=3).table()
    earned = {
        model: min(fit.llf, fit._estimate.leave_one_out.estimates(np.arange(0)).sum() + len(fit.params))
        for model, fit in case.fits.items()
    }
    scores = sorted(2 * len(case.fits[model].params) - 2 * llf for model, llf in earned.items())
    assert_allclose(table["AIC"], scores[:3], atol=1e-5)


def test_the_cross_validated_density_of_loss_aversion_matches_r():
    entry = reference("kfold")
    terms = [part.replace("invest ~", "").replace("+", " ").split() for part in entry["formula"].split("|")]
    kept = dict(zip(("keep", "keep_dispersion", "keep_boundary"), terms, strict=True))
    data, folds = datasets.betareg_data(entry["data"]), jb.CV(entry["folds"], seed=None)
    table = jb.select(entry["formula"], data, "joint", folds, boundary="inflated", **kept).table()
    assert table["CV"].tolist() == pytest.approx([entry["cv"]], abs=1e-6)


def test_a_saved_selection_is_the_same_and_can_be_bootstrapped(case, exhaustive, tmp_path):
    exhaustive.save(tmp_path / "selection.zip")
    loaded = jb.load(tmp_path / "selection.zip")
    assert str(loaded.summary()) == str(exhaustive.summary()) and loaded.table().equals(exhaustive.table())
    stability = jb.stability(loaded, replications=2)
    counts = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(2, 1))).multinomial(
        120, [1 / 120] * 120
    )
    again = case.select("joint", "AICc", weights=counts).best.params
    assert_allclose(
        stability.coefficients.iloc[1], again.reindex(stability.coefficients.columns, fill_value=0), atol=1e-6
    )
    assert list(stability.models)[: len(case.sides)] == case.sides


def test_a_stopped_search_claims_nothing_and_resumes(case, exhaustive, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxbeta._engine.optimize.plan.Effort.chunk_size", lambda *_: 2)
    options = {"top": 3, "checkpoint": tmp_path / "state.zip"}
    with pytest.warns(jb.JaxbetaWarning, match="stopped early"):
        assert case.select("joint", "AICc", "exhaustive", time_limit=0, **options).n_proved == 0
    resumed = case.select("joint", "AICc", "exhaustive", **options)
    case.check(resumed.table(), "AICc", 3)
    assert_allclose(resumed.importance(), exhaustive.importance(), atol=1e-7)


def test_advice_counts_what_select_chooses_on_each_draw(case):
    truth = max(case.fits.values(), key=lambda fit: -fit.bic)
    study = jb.advise(case.formula, case.data, truth, replications=2, boundary=case.family)
    choices, drawn = study.choices().set_index(["replication", "approach", "criterion"]), study.data(1)
    assert {0, 1} < set(drawn["y"]) and len(study.frequencies) == 12 + 5
    for method, criterion in (("joint", "AICc"), ("two-step", "PS5")):
        best = (
            jb.select(case.formula, drawn, method, criterion, boundary=case.family)
            .table()[case.sides]
            .iloc[0]
        )
        assert choices.loc[1, method.replace("-", "_"), criterion].tolist() == best.tolist()


def test_the_command_the_report_and_the_estimator_give_the_same_model(case, exhaustive, tmp_path, request):
    if case.family == "ordered" and not request.config.getoption("thorough"):
        pytest.skip("needs --thorough")
    case.data.to_csv(tmp_path / "data.csv", index=False)
    flags = f"--method joint --criterion AICc --boundary {case.family} --json --effects".split()
    files = ["--report", str(tmp_path / "page.html"), "--table", str(tmp_path / "table.csv")]
    result = CliRunner().invoke(main, ["select", str(tmp_path / "data.csv"), case.formula, *flags, *files])
    document, best = json.loads(result.stdout), exhaustive.best
    assert (document["family"], tuple(document["boundary_terms"])) == (case.family, best.boundary_terms)
    assert document["llf"] == pytest.approx(best.llf) and {"zero", "one"} < set(document["effects"])
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "chance of 0" in page and "left out" not in page
    assert list(pd.read_csv(tmp_path / "table.csv"))[: len(case.sides)] == case.sides
    selector = BetaSelector(case.formula, method="joint", criterion="AICc", boundary=case.family)
    X = case.data.drop(columns="y")
    assert_allclose(selector.fit(X, case.data["y"]).predict(X), best.predict(), atol=1e-8)
    assert selector.boundary_terms_ == best.boundary_terms


def test_the_best_inflated_models_of_loss_aversion_match_r():
    entry = reference("inflated_selection")
    data = datasets.betareg_data(entry["data"])
    selection = jb.select(entry["formula"], data, "joint", "AIC", "exhaustive", top=5, boundary="inflated")
    assert selection.n_models == entry["n_models"]
    assert selection.best.llnull == pytest.approx(entry["loglik_null"], abs=1e-6)
    for criterion, rows in entry["best"].items():
        table, best = selection.table(criterion), pd.DataFrame(rows)
        for side in ("mean", "dispersion", "boundary"):
            assert table[side].map(list).tolist() == best[side].tolist()
        assert_allclose(table[["k", "llf", criterion]], best[["k", "loglik", "value"]], atol=1e-6)
