"""Random approaches and returns, for docs/figures.md. Give the first seed and the end."""

import sys
from collections import deque

import numpy as np
import shapely
from msgspec.structs import replace

from agent.schema.orders import Resume, Stop
from profiles.loader import load_profile, override
from tests.agent.driving import ask, scenario_of, until_rest
from tests.agent.pilot.jobs.transits import given, least_clearance, restart, saved
from tools.sim.models.course import arc, straight
from tools.sim.models.truth import WorldPose
from tools.sim.scenarios.fences import fence_of
from tools.sim.scoring.transit import TransitScorer

MACHINES = [  # a profile, and what is special about the run
    *((name, "") for name in ("aroco", "aroco-trailer", "hunter2", "carrier", "amiga", "plough")),
    ("robufast", ""),
    ("aroco", "forward only"),
    ("aroco", "used"),
    ("aroco-trailer", "trailer on the line"),
]


def draw(seed, random):
    name, special = MACHINES[seed % len(MACHINES)]
    profile, forward_only = load_profile(name), special == "forward only"
    if forward_only:
        profile = override(profile, {"drive.max_reverse_speed_m_s": 0.01})
    speed = -0.8 if seed % 7 == 3 and not forward_only else 1.5
    scenario = scenario_of(
        straight(8, speed),
        arc(12, 20, speed),
        approach=True,
        returns=True,
        settling_m=0.0,
        point="trailer" if special == "trailer on the line" else "axle",
        offset_m=float(random.choice([0, 0, 0.7])),
    ).with_wear(["used"] * (special == "used"))
    large = bool(profile.trailer) or name == "carrier"
    course = shapely.LineString(np.column_stack(scenario.course.points()))
    lane = course.buffer(random.uniform(2.8, 6) + 3 * large)
    while True:
        angles = np.sort(random.uniform(0, 2 * np.pi, 9))
        corners = np.column_stack([np.cos(angles), np.sin(angles)]) * random.uniform(12, 32, (9, 1))
        area = shapely.Polygon(corners + random.uniform(-8, 8, 2)).buffer(0)
        for _ in range(3):
            area -= shapely.Point(random.uniform(-20, 20, 2)).buffer(random.uniform(0.3, 4), 2)
        area, place = area | lane, random.uniform(-25, 25, 2).tolist()
        if area.geom_type == "Polygon" and shapely.contains_xy(
            area.buffer(-4 - 1.2 * large), *place
        ):
            parked_at = WorldPose(*place, random.uniform(-np.pi, np.pi))
            return replace(scenario, fence=fence_of(area), parked_at=parked_at), profile


def run(seed):
    """Drive one job, with two stops or restarts at random times. Return a line about it."""
    random = np.random.default_rng(seed)
    scenario, profile = draw(seed, random)
    robot, answer = given(scenario, profile)
    robot.machine.scorer.rewind()
    scorer, halts = TransitScorer(robot), sorted(random.uniform(0, 50, 2))
    late = deque([saved(robot)] if answer.accepted else [], 8)
    while answer.accepted and robot.status.mode == "driving" and robot.truth.time < 400:
        late.append(robot.tick().status.job.progress)
        scorer.observe()
        if halts and robot.truth.time > halts[0] and robot.status.mode == "driving":
            del halts[0]
            if random.random() < 0.6:
                restart(robot, late[0])
            else:
                robot.order(Stop())
                until_rest(robot)
            answer, late = ask(robot, Resume()), deque([saved(robot)], 8)
    robot.run_for(1)
    opening = f"{seed} {profile.name}: fence {least_clearance(robot, scenario):.2f} m,"
    if not (answer.accepted and robot.status.job.finished):
        return f"{opening} {robot.status.stop_reason if answer.accepted else answer.message}"
    figures = scorer.figures()
    start_cm, end_cm = 100 * figures.start_lateral_m, 100 * figures.return_error_m
    return f"{opening} work began {start_cm:.1f} cm off, return ended {end_cm:.1f} cm off"


if __name__ == "__main__":
    for number in range(int(sys.argv[1]), int(sys.argv[2])):
        print(run(number), flush=True)
