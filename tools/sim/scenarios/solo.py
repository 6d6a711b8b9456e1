"""The scenarios of one robot: path following, rough ground and planned headland turns."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from agent.geometry.articulated_poses import ControlledPoint
from agent.geometry.fence import make_fence
from agent.geometry.geodesy import to_wgs84
from profiles.errors import UserError
from profiles.loader import load_profile
from tools.planning.fitting.route_fit import fit_route
from tools.planning.fitting.waypoints import Waypoints
from tools.planning.turns.headland_turns import TurnChoice
from tools.planning.turns.turn_plan import plan_turn
from tools.sim.models.course import arc, course_of, lay_out, spot_turn, straight
from tools.sim.models.ground import (
    GripPatch,
    GroundModel,
    Hillside,
    SidePull,
    SteepeningBank,
    Swell,
)
from tools.sim.models.model_errors import ModelErrors
from tools.sim.models.obstacles import BlockObstacle, Mound
from tools.sim.models.reception import PoorReception
from tools.sim.models.scene import Person, Scene
from tools.sim.models.truth import WorldPose
from tools.sim.models.wear import HYDRAULIC, USED
from tools.sim.scenarios.scenario import FIELD_GROUND, MapSpec, Scenario, field_with


class TurnScenario(NamedTuple):
    """A headland turn, made by the real planner when it is asked for."""

    summary: str
    kind: TurnChoice
    point: ControlledPoint = "axle"

    def scenario(self, name: str) -> Scenario:
        """Plan a track of 22 m, the turn, and the way back 2 m to the left."""
        profile_name = "aroco-trailer" if self.kind == "trailer" else "aroco"
        profile = load_profile(profile_name)
        track = fit_route(lay_out(straight(22, 1.75)).record(1.0, 0.0, 0), profile)
        line = plan_turn(track, profile, 2.0, self.kind, self.point).line
        lat, lon = to_wgs84(track.origin, line.point.real, line.point.imag)
        route = fit_route(Waypoints(lat, lon, line.speed), profile, self.point)
        return Scenario(
            name=name,
            summary=self.summary,
            course=course_of(route),
            route=route,
            point=self.point,
            profile=profile_name,
            parked_along_m=4.0,
            settling_m=14.0,
        )


TURNS = {
    "fishtail": TurnScenario("a planned fish-tail turn onto the next track", "fishtail"),
    "trailer-turn": TurnScenario(
        "a planned reverse turn with a trailer, regulating the hitch angle", "trailer"
    ),
    "trailer-on-line": TurnScenario(
        "the same turn with the trailer's axle kept on its line", "trailer", point="trailer"
    ),
}

_S_BEND = lay_out(straight(18, 2), arc(9, 70, 2), straight(3, 2), arc(7, -100, 2), straight(14, 2))
_TWO_CURVES = lay_out(
    straight(20, 2.5), arc(9, 90, 2.5), straight(5, 2.5), arc(8, -150, 2.5), straight(14, 2.5)
)
_FIELD_WITH_POND = make_fence(
    [
        np.array([(-14.0, -7.0), (30.0, -7.0), (30.0, 23.0), (0.0, 26.0), (-14.0, 21.0)]),
        np.array([(-3.0, 8.0), (5.0, 7.0), (7.0, 10.0), (4.0, 12.5), (-2.0, 11.5)]),
    ]
)
_ALL = (
    Scenario(
        name="flat",
        summary="1.5 m/s through one bend on level ground",
        course=lay_out(straight(16, 1.5), arc(8, 90, 1.5), straight(8, 1.5)),
    ),
    Scenario(
        name="slope",
        summary="2 m/s across a 15° side slope, round a turn and back; the recorded path is noisy",
        course=lay_out(straight(48, 2), arc(6, 180, 2), straight(38, 2)),
        ground=GroundModel(relief=(Hillside(15, levels_from_m=26, levels_over_m=22), Swell())),
        path_spacing_m=0.2,
        path_noise_m=0.012,
    ),
    Scenario(
        name="wet",
        summary="2.5 m/s through two curves; a patch in the second has half the grip",
        course=_TWO_CURVES,
        ground=replace(FIELD_GROUND, patches=(GripPatch(35, 21.8, 4),)),
    ),
    Scenario(
        name="fast",
        summary="3.5 m/s into a U-turn with half the grip at its apex",
        course=lay_out(straight(35, 3.5), arc(9, 180, 3.5), straight(28, 3.5)),
        ground=replace(FIELD_GROUND, patches=(GripPatch(44, 9, 5),)),
    ),
    Scenario(
        name="worn",
        summary="an S-bend; slower steering, a larger offset and later fixes than in the profile",
        course=_S_BEND,
        ground=replace(FIELD_GROUND, slip_deg_per_m_s2=1.8),
        model_errors=ModelErrors(
            steering_lag_factor=1.7,
            steering_rate_factor=0.7,
            steering_offset_deg=-2.0,
            drive_lag_factor=1.3,
            gnss_extra_latency_s=0.07,
            gyro_bias_deg_s=0.4,
            odometry_factor=0.97,
        ),
    ),
    Scenario(
        name="figure-eight",
        summary="2 m/s round a path that crosses itself",
        course=lay_out(
            straight(21, 2), arc(7, 270, 2), straight(14, 2), arc(7, -270, 2), straight(12, 2)
        ),
    ),
    Scenario(
        name="reverse",
        summary="forward, back and forward again through two stop points",
        course=lay_out(
            straight(16, 1.5),
            arc(5, 60, 1.2),
            straight(2, 1.2),
            straight(2, -0.8),
            arc(5, -60, -0.8),
            straight(2, -0.8),
            straight(2, 1.2),
            arc(5, 60, 1.2),
            straight(12, 1.5),
        ),
    ),
    Scenario(
        name="fourwheel",
        summary="both axles steered: 1.6 m/s across a 14° side slope, then turns of 2.2 m radius",
        course=lay_out(
            straight(32, 1.6),
            arc(2.2, -170, 1.6),
            straight(3, 1.6),
            arc(2.2, 80, 1.6),
            straight(6, 1.6),
        ),
        ground=GroundModel(relief=(Hillside(-14, levels_from_m=18, levels_over_m=16), Swell())),
        profile="aroco-4ws",
    ),
    Scenario(
        name="trailer-reverse",
        summary="80 m of S-bend in reverse from 1 m off, scored at the trailer's axle",
        course=lay_out(
            straight(24, -0.8),
            arc(10, 90, -0.8),
            straight(5, -0.8),
            arc(10, -120, -0.8),
            straight(17, -0.8),
        ),
        point="trailer",
        profile="aroco-trailer",
        parked_left_m=1.0,
        settling_m=22.0,
    ),
    Scenario(
        name="trailer-forward",
        summary="an S-bend across an 8° slope with the trailer's axle on the line",
        course=_S_BEND,
        ground=GroundModel(relief=(Hillside(8), Swell())),
        point="trailer",
        profile="aroco-trailer",
        parked_along_m=4.0,
        settling_m=14.0,
    ),
    Scenario(
        name="approach",
        summary="parked behind a pond and facing away: to the path's start, along it, and back",
        course=lay_out(straight(14, 2), arc(9, 60, 2), straight(4, 2)),
        fence=_FIELD_WITH_POND,
        parked_at=WorldPose(3.0, 19.0, 1.2),
        approach=True,
        returns=True,
        settling_m=0.0,
    ),
    Scenario(
        name="wrong-way",
        summary="parked facing away from the path's direction: it must stop within 1 m",
        course=lay_out(straight(30, 1.5)),
        parked_along_m=5.0,
        parked_turned_deg=176.0,
        must_stop_within_m=1.0,
        must_stop_for="wrong_way",
    ),
)
SCENARIOS = {scenario.name: scenario for scenario in _ALL}


_HARD = (
    Scenario(
        name="used",
        summary="2 m/s across an 11° slope and round a turn, with play, dead zones and a cheap IMU",
        course=lay_out(straight(38, 2), arc(6.5, -180, 2), straight(24, 2)),
        ground=GroundModel(relief=(Hillside(-11, levels_from_m=18, levels_over_m=18), Swell())),
        model_errors=USED,
        path_spacing_m=0.2,
        path_noise_m=0.01,
    ),
    Scenario(
        name="heavy",
        summary="2.4 m/s with 4 t and hydraulic steering; an implement pulls sideways for 20 m",
        course=lay_out(straight(62, 2.4), arc(10, -180, 2.4), straight(24, 2.4)),
        ground=GroundModel(
            relief=(Hillside(-5, levels_from_m=44, levels_over_m=18), Swell()),
            pulls=(SidePull(40, 0, 10, 0.35),),
        ),
        model_errors=HYDRAULIC,
        profile="carrier",
        settling_m=20.0,
    ),
    Scenario(
        name="trees",
        tolerance_m=0.2,
        summary="1.5 m/s under trees: 14 m of float, a gap of 2 m, and 7 m of a false fix",
        course=lay_out(straight(28, 1.5), arc(30, -20, 1.5), straight(36, 1.5)),
        model_errors=ModelErrors(
            gnss_states_accuracy=True,
            reception=(
                PoorReception("float", 30, 0, 7, step_m=(-0.05, 0.12), wander_m=0.4),
                PoorReception("gap", 46.7, -4.9, 1),
                PoorReception("false_fix", 58, -9, 3.5, step_m=(0.1, 0.17)),
            ),
        ),
    ),
)
HARD_SCENARIOS = {scenario.name: scenario for scenario in _HARD}


_MAPPED = (
    Scenario(
        name="kerb",
        summary="1.2 m/s up to a 15 cm kerb across the whole corridor, and down again",
        course=lay_out(straight(30, 1.2)),
        ground=field_with(BlockObstacle((15, 21), (-50, 50), 0.15, crossable=True)),
        mapped=MapSpec(2.0),
    ),
    Scenario(
        name="hollow",
        summary="5 m/s round a hollow 3 m wide, in a corridor of 8 m",
        course=lay_out(straight(110, 5)),
        ground=field_with(Mound(60, 0.3, 1.5, -0.8, edge_m=0.4)),
        profile="robufast",
        mapped=MapSpec(4.0),
    ),
    Scenario(
        name="steepening",
        summary="2 m/s along a side slope that steepens past the roll limit: it must stop",
        course=lay_out(straight(60, 2)),
        ground=GroundModel(relief=(SteepeningBank(35, from_m=8, over_m=45), Swell())),
        mapped=MapSpec(2.0),
        must_stop_within_m=35.0,
        must_stop_for="no_way_through",
    ),
    Scenario(
        name="wall",
        summary="2 m/s towards a wall across the whole corridor: it must stop short",
        course=lay_out(straight(40, 2)),
        ground=field_with(BlockObstacle((25, 25.3), (-50, 50), 1.2)),
        mapped=MapSpec(3.0),
        must_stop_within_m=22.0,
        must_stop_for="no_way_through",
    ),
    Scenario(
        name="rock",
        summary="2 m/s round a rock on the path, and back onto it",
        course=lay_out(straight(50, 2)),
        ground=field_with(Mound(26, 0.2, 0.6, 0.7)),
        mapped=MapSpec(3.0),
    ),
    Scenario(
        name="new-rock",
        summary="2 m/s round a rock that the raster lacks, and that the lidar sees",
        course=lay_out(straight(28, 2)),
        ground=field_with(Mound(14, 0.2, 0.5, 0.6)),
        profile="aroco-lidar",
        mapped=MapSpec(3.0, by_lidar=True, old_survey=True),
    ),
)
TERRAIN_SCENARIOS = {scenario.name: scenario for scenario in _MAPPED}


PERSON = Scenario(
    name="person",
    summary="2 m/s with scanners; a person walks onto the path, stands for 9 s and walks on",
    course=lay_out(straight(34, 2)),
    scene=Scene(
        people=(Person.at(22, 5).wait(5).walk_to(22, 0, 1.2).wait(9).walk_to(22, -6, 1.2),)
    ),
    profile="aroco-scanners",
)


_LANE, _ACROSS = straight(8, 1.0), straight(0.5, 1.0)
LANES = Scenario(
    name="lanes",
    summary="four lanes 0.5 m apart, for a skid steer that turns on the spot between them",
    course=lay_out(
        straight(12, 1.0),
        *(
            piece
            for side in (90, -90, 90)
            for piece in (spot_turn(side), _ACROSS, spot_turn(side), _LANE)
        ),
    ),
    profile="amiga",
    settling_m=7.0,
)


def catalogue() -> str:
    summaries = {each.name: each.summary for each in (*_ALL, *_HARD, *_MAPPED, PERSON, LANES)}
    summaries |= {name: turn.summary for name, turn in TURNS.items()}
    return "\n".join(f"  {name:<16} {summary}" for name, summary in summaries.items())


def find_scenario(name: str) -> Scenario:
    if turn := TURNS.get(name.lower()):
        return turn.scenario(name.lower())
    known = (
        SCENARIOS
        | HARD_SCENARIOS
        | TERRAIN_SCENARIOS
        | {each.name: each for each in (PERSON, LANES)}
    )
    if name.lower() not in known:
        raise UserError(f"there is no scenario {name!r}. Choose one of:\n{catalogue()}")
    return known[name.lower()]
