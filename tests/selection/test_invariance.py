from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from tests import datasets

CHANGES = {
    "rows shuffled": lambda data: data.sample(frac=1, random_state=0),
    "columns reversed": lambda data: data.iloc[:, ::-1],
    "covariates rescaled": lambda data: data.assign(
        x1=data["x1"] * 1e9, x2=data["x2"] * -1e-9, x3=data["x3"] + 2000
    ),
    "y reflected": lambda data: data.assign(y=1 - data["y"]),
}


@pytest.mark.parametrize(("n", "m", "seed"), [(25, 4, 0), (25, 4, 1), (100, 4, 2), (100, 7, 3)])
def test_no_choice_depends_on_how_the_data_are_laid_out(n, m, seed):
    def choices(data):
        table = jb.select("y ~ .", data, "joint", search="exhaustive").choices()
        return table[["mean", "dispersion"]].map(frozenset), table["llf"]

    data = datasets.simulated(n, m, seed)
    terms, llf = choices(data)
    for name, change in CHANGES.items():
        changed_terms, changed_llf = choices(change(data))
        assert changed_terms.equals(terms), name
        np.testing.assert_allclose(changed_llf, llf, rtol=0, atol=1e-6, err_msg=name)


def test_a_year_and_its_square_give_the_likelihood_of_centred_columns():
    data = datasets.simulated()
    year = 2000 + np.round(20 * data["x1"])
    raw, centred = (data.assign(x1=values, x3=values**2) for values in (year, (year - 2010) / 10))
    options = {"method": "joint", "keep": "x1", "keep_dispersion": "x1"}
    first, second = (jb.select("y ~ .", each, **options).table() for each in (raw, centred))
    pd.testing.assert_frame_equal(first, second, atol=1e-6)


@pytest.mark.parametrize("search", ["exhaustive", "bound"])
def test_the_number_of_threads_changes_no_digit(search):
    tables = []
    for threads in (1, 5):
        with ThreadPoolExecutor(threads) as pool:
            tables.append(
                jb.select("y ~ .", datasets.simulated(m=7), "joint", search=search, executor=pool).table()
            )
    assert tables[0].equals(tables[1])
