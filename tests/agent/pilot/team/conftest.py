"""Each start is simulated once, and every test gets its own copy."""

import pytest

from tests.agent.teaming import parked_team, team_of


@pytest.fixture(scope="session")
def first_parked():
    return parked_team(team_of())


@pytest.fixture(scope="session")
def first_cruising(first_parked):
    run = first_parked.fork()
    return run.run_until(lambda: run.driven_m > 6)


@pytest.fixture
def parked(first_parked):
    return first_parked.fork()


@pytest.fixture
def cruising(first_cruising):
    """The world of r1, r2 and r3, 6 m apart at 2 m/s over a poor link."""
    return first_cruising.world.fork()
