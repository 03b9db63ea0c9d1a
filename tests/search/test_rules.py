import itertools

import numpy as np
import pytest
from click.testing import CliRunner

import jaxbeta as jb
from jaxbeta._cli import main
from jaxbeta._search.exhaustive import Grid
from jaxbeta._selection.options import Options
from tests import datasets, truth

pytestmark = pytest.mark.filterwarnings("ignore:This fit is fragile")
CHAIN = {"x5": "x2", "x6": "x5"}


@pytest.mark.parametrize(
    ("rules", "models"),
    [
        ({"exclude": [("x4", "x6")]}, 576),
        ({"requires": CHAIN}, 256),
        ({"exclude": [("x4", "x6")], "requires": CHAIN}, 196),
    ],
)
def test_the_counts_are_those_of_mumin(reading_skills, rules, models):
    assert Options(**rules).candidates("y ~ .", reading_skills).space.size == models


def random_rules(seed, data):
    """Rules, which may be circular, and a plain test of one submodel's terms against them."""
    rng, names = np.random.default_rng(seed), list(data.columns[1:])
    a, b, c, d = rng.permutation(names)[:4].tolist()
    needs = ([(c, a)], [(c, d), (d, c)], [(a, c), (c, d)])[seed % 3]
    limit, correlation = (None, 0.5)[seed % 2], data.corr().abs()

    def passes(terms):
        close = limit and any(correlation.loc[pair] > limit for pair in itertools.combinations(terms, 2))
        return not close and not {a, b} <= set(terms) and all(v in terms for u, v in needs if u in terms)

    return {"exclude": [(a, b)], "requires": dict(needs), "max_correlation": limit}, passes


@pytest.mark.seeds(6, 60)
def test_every_search_agrees_with_a_filter_over_all_models(seed):
    data = datasets.skewed(seed)
    rules, passes = random_rules(seed, data)
    allowed = [
        each for each in truth.models(jb.select("y ~ .", data, "joint", top=256)) if all(map(passes, each))
    ]
    for search in ("exhaustive", "bound", "local"):
        found = jb.select("y ~ .", data, "joint", search=search, top=5, **rules)
        assert (truth.models(found), found.n_models) == (allowed[:5], len(allowed)), search
        assert found.n_fitted <= found.n_models


@pytest.mark.seeds(6, 60)
def test_the_tiles_hold_each_allowed_model_once(seed):
    data = datasets.skewed(seed, m=7)
    rules, passes = random_rules(seed, data)
    space = Options(**rules, max_terms=4).candidates("y ~ . | 1", data).space
    grid = Grid(space, np.arange(7.0), np.arange(7) % 2 == 0, 8)
    terms = space.terms(np.concatenate([grid.tile(number).masks() for number in range(grid.tiles)]))
    subsets = (each for size in range(5) for each in itertools.combinations(data.columns[1:], size))
    assert sorted(tuple(data.columns[1:][own]) for own in terms) == sorted(filter(passes, subsets))


def test_a_hundred_candidates_are_counted_without_being_listed():
    chain = [(f"x{j}", f"x{j + 1}") for j in range(1, 100)]
    space = Options(exclude=chain).candidates("y ~ . | 1", datasets.simulated(m=100)).space
    assert space.size == 927372692193078999176  # the 102nd Fibonacci number


def test_a_term_cannot_enter_a_submodel_that_lacks_what_it_needs():
    selection = jb.select("y ~ x1 + x2 | x1", datasets.simulated(), "joint", requires={"x1": "x2"})
    assert (selection.n_models, selection.best.dispersion_terms) == (3, ())


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"exclude": ("x1", "x2")}, "groups of two or more"),
        ({"exclude": [("x1", "x9")]}, "x9"),
        ({"requires": ["x1", "x2"]}, "maps a term"),
        ({"max_correlation": 2}, "from 0 to 1"),
        ({"exclude": [("x1", "x3")], "requires": {"x1": "x2", "x2": "x3"}}, "contradict each other"),
        ({"exclude": [("x1", "x3")], "requires": {"x2": "x3"}, "keep": ["x1", "x2"]}, "contradict keep"),
        ({"max_correlation": 0, "keep_dispersion": ["x1", "x2"]}, "contradict keep"),
    ],
)
def test_bad_rules_are_refused(rules, message):
    with pytest.raises(jb.InputError, match=message):
        jb.select("y ~ .", datasets.simulated(), **rules)


def test_rules_reach_the_command_the_saved_result_and_the_checkpoint(tmp_path):
    data = datasets.simulated()
    data.to_csv(tmp_path / "data.csv", index=False)
    flags = [
        "--exclude",
        "x1,x2",
        "--requires",
        "x3, x4",
        "--save",
        tmp_path / "out",
        "--checkpoint",
        tmp_path / "state",
    ]
    assert (
        CliRunner().invoke(main, ["select", *map(str, [tmp_path / "data.csv", "y ~ .", *flags])]).exit_code
        == 0
    )
    loaded = jb.load(tmp_path / "out")
    assert loaded.n_models == 18
    assert "at most one of x1, x2; x3 needs x4" in str(loaded.summary())
    assert not any({"x1", "x2"} <= set(mean) for mean in jb.stability(loaded, replications=3).models["mean"])
    with pytest.raises(jb.InputError, match="rules"):
        jb.select("y ~ .", data, exclude=[("x1", "x3")], checkpoint=tmp_path / "state")
