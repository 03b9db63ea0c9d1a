import numpy as np
import pytest

import jaxbeta as jb
from jaxbeta._engine.optimize.plan import Effort
from jaxbeta._search import exhaustive
from jaxbeta._search.device_tile import DeviceTile
from jaxbeta._search.settings import SEARCH
from jaxbeta._search.tile import cell_at, place_of
from tests import datasets, truth


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (20, 1), (13, 6), (16, 16)])
def test_the_order_visits_each_cell_once_and_steps_to_neighbours_within_a_band(shape):
    places = np.arange(shape[0] * shape[1])
    row, column = cell_at(places, *shape)
    assert sorted(zip(row, column, strict=True)) == list(np.ndindex(shape))
    assert (place_of(row, column, *shape) == places).all()
    assert (np.abs(np.diff(row)) + np.diff(column) == 1)[np.diff(row // 8) == 0].all()


def test_what_the_device_reduces_is_what_exact_fits_of_all_models_give(monkeypatch):
    data, reduced, reduce = datasets.simulated(m=7), [], DeviceTile.reduce
    monkeypatch.setattr(DeviceTile, "reduce", lambda *given: reduced.append(reduce(*given)) or reduced[-1])
    monkeypatch.setattr(SEARCH, "reduce_on_device_from", 0)
    selection = jb.select("y ~ .", data, "joint", "AIC", "exhaustive", top=20)
    assert 0 < sum(len(fits) for _, fits in reduced) < selection.n_fitted / 4
    (y, X), masks = truth.arrays(data), truth.all_masks(7)
    batch = jb.fit_masks(y, X, X, masks)
    aic = 2 * masks.sum(1) - 2 * batch.llf
    weights = np.exp((aic.min() - aic) / 2)
    importance = (weights @ masks / weights.sum()).reshape(2, -1)[:, 1:].T
    np.testing.assert_allclose(selection.importance(), importance, atol=1e-6)
    assert truth.models(selection) == [truth.names(mask) for mask in masks[np.argsort(aic)[:20]]]
    k = masks.sum(1)
    mu = 1 / (1 + np.exp(-batch.params[:, :8] @ X.T))
    r2_hs = 1 - ((y - mu) ** 2).mean(1) / y.var() * 99 / (100 - np.log(100) * k)
    np.testing.assert_allclose(selection.table("R2_HS")["R2_HS"], np.sort(r2_hs)[::-1][:20], atol=1e-6)
    assert selection.n_fitted == len(masks)


def test_tiles_that_were_planned_for_a_larger_device_are_fitted_whole(monkeypatch):
    # No term stands out, so every model matters.
    data = datasets.simulated(m=8).assign(y=datasets.simulated(seed=1)["y"])
    usual = jb.select("y ~ .", data, "joint", search="exhaustive")
    monkeypatch.setattr(SEARCH, "reduce_on_device_from", 0)
    monkeypatch.setattr(Effort, "chunk_size", lambda *_: 2**15)
    resumed = jb.select("y ~ .", data, "joint", search="exhaustive")
    assert resumed.exact and truth.models(resumed) == truth.models(usual)
    np.testing.assert_allclose(resumed.importance(), usual.importance(), atol=1e-6)


def test_a_tile_of_which_models_go_missing_is_an_error_and_no_result(monkeypatch):
    fit = exhaustive._fit_for_host
    monkeypatch.setattr(exhaustive, "_fit_for_host", lambda *arguments: fit(*arguments)[1:])
    with pytest.raises(RuntimeError, match="Only 255 of a tile's 256"):
        jb.select("y ~ .", datasets.simulated(), "joint", search="exhaustive")
