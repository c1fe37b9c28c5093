import itertools

import pytest
from hypothesis import HealthCheck, settings

import fwerapprox
from tests.toy import Toy, columns_of

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def toy():
    return Toy.make()


@pytest.fixture
def analyse(tmp_path):
    """Run a job with these settings. Returns its result and its table's columns."""
    numbers = itertools.count()

    def call(inputs, resources=None, **options):
        out, chosen = tmp_path / f"out{next(numbers)}", fwerapprox.Settings(**options)
        return fwerapprox.run(inputs, out, settings=chosen, resources=resources), columns_of(out)

    return call
