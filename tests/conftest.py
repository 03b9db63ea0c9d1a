import pytest

from tests import datasets


@pytest.fixture(scope="session")
def reading_skills():
    return datasets.reading_skills()
