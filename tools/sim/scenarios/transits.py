"""Gives any scenario of one robot an approach or a return, and a place to be parked."""

from math import isfinite, pi, radians

from msgspec.structs import replace
from shapely.ops import polylabel

from agent.geometry.fence import fence_polygon
from profiles.errors import UserError, quoted
from tools.sim.models.truth import WorldPose
from tools.sim.scenarios.scenario import Scenario

ASIDE_M = 12.0  # of the course's start, where it is parked if there is no fence
MAX_PARKED_M = 100_000.0


def with_transits(
    scenario: Scenario, approach: bool, returns: bool, parked: str | None
) -> Scenario:
    """Return the scenario with these options. `parked` is EAST,NORTH,DEG as a user types it."""
    approach, returns = approach or scenario.approach, returns or scenario.returns
    place = scenario.parked_at if parked is None else _parse_place(parked, scenario)
    if approach:
        scenario = replace(scenario, settling_m=0.0, must_stop_within_m=None)
        place = place or _away_from_start(scenario)
    return replace(scenario, approach=approach, returns=returns, parked_at=place)


def _parse_place(text: str, scenario: Scenario) -> WorldPose:
    try:
        east, north, compass = map(float, text.split(","))
    except ValueError:
        east = north = compass = float("nan")
    if not (abs(east) + abs(north) < MAX_PARKED_M and isfinite(compass)):
        raise UserError(f"--parked takes EAST,NORTH,DEG, as in 12,-8,270; not {quoted(text)}")
    start = scenario.course.beside(0.0, 0.0)
    return WorldPose(start.east + east, start.north + north, radians(90 - compass))


def _away_from_start(scenario: Scenario) -> WorldPose:
    """Return a pose that faces against the course: beside its start, or deepest in its fence."""
    beside = scenario.course.beside(0.0, ASIDE_M, pi)
    if scenario.fence is None:
        return beside
    middle = polylabel(fence_polygon(scenario.fence), 0.5)
    return WorldPose(middle.x, middle.y, beside.heading)
