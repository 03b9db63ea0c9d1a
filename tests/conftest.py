import pkgutil

import matplotlib
import pytest

from tests import datasets

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run the seeded comparisons at their full size")


def pytest_runtest_setup(item):
    if item.get_closest_marker("thorough") and not item.config.getoption("thorough"):
        pytest.skip("needs --thorough")


def pytest_generate_tests(metafunc):
    """`@pytest.mark.seeds(few, all)` runs a test for each of so many values of `seed`."""
    if mark := metafunc.definition.get_closest_marker("seeds"):
        metafunc.parametrize("seed", range(mark.args[metafunc.config.getoption("thorough")]))


@pytest.fixture(scope="session")
def reading_skills():
    return datasets.reading_skills()


@pytest.fixture
def stop_after(monkeypatch):
    """Press Ctrl-C once a function of jaxbeta._search has been called so many times."""

    def install(name, calls):
        original, left = pkgutil.resolve_name(f"jaxbeta._search.{name}"), iter(range(calls))

        def interrupted(*arguments):
            if next(left, None) is None:
                raise KeyboardInterrupt
            return original(*arguments)

        monkeypatch.setattr(f"jaxbeta._search.{name}", interrupted)

    return install
