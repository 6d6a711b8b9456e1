"""Ploughs with scanners: what one sees, the team plans round."""

from types import SimpleNamespace

import numpy as np
import pytest

from agent.perception.obstacles import SeenObstacles, TrackedObstacle
from agent.pilot.jobs.sweep.obstacles import ObstacleSet
from agent.pilot.jobs.sweep.sightings import Sightings
from agent.pilot.snapshot import pack_state, unpack_state
from agent.schema.vehicles import Obstacle
from profiles.loader import load_profile
from tests.agent.pilot.jobs.sweep.teams import PLOUGH, road_job, sweep_of
from tools.sim.models.ground import GroundModel
from tools.sim.models.scene import Person, Scene, post
from tools.sim.models.truth import WorldPose
from tools.sim.scenarios.sweep_run import SweepRun, parked
from tools.sim.scoring.sweep import DiscObstacle

SEEING = load_profile("plough-lidar")


def start(profiles, length, verge, *posts):
    job = road_job(len(profiles), ((0.0, 0.0), (length, 0.0)), verge)
    specs = [
        parked(
            m.name, profile, WorldPose(-4.0 - m.slot.behind_m, m.slot.left_m, 0.0), 0, GroundModel()
        )
        for m, profile in zip(job.members, profiles, strict=True)
    ]
    run = SweepRun(job, specs)
    run.world["r1"].machine.surroundings.scene = Scene(posts=posts)
    return run


@pytest.mark.slow
def test_a_post_that_nobody_announced_is_swept_round_by_a_teammate_without_a_scanner():
    run = start([SEEING, PLOUGH], 24.0, 3.0, post(9.0, -0.6))
    run.run_until(lambda: run.world["r2"].truth.east > 10)
    assert run.world["r2"].truth.east > 10
    assert run.score(discs=[DiscObstacle("post", 0.05, lambda _: (9.0, -0.6))]).collisions == 0
    (seen,) = sweep_of(run).seen  # and not its teammate
    assert abs(complex(seen.east - 9.0, seen.north + 0.6)) < 0.15
    assert sweep_of(run, "r2").obstacles == (seen.id,)
    state = run.world["r1"].pilot.state
    assert unpack_state(pack_state(state)).task.sightings == state.task.sightings


def test_a_person_who_crosses_is_waited_for_and_then_forgotten():
    run, names, past = start([SEEING], 14.0, 0.8), set(), []
    robot = run.world["r1"]
    robot.machine.add_person(Person.at(6, -5).wait(3.5).walk_to(6, 20, speed=1.2))

    def across():
        names.update(sweep_of(run).obstacles if robot.status.sweep else ())
        _, north = robot.machine.surroundings.people[0].place(robot.truth.time)
        past.append((north, robot.truth.east, robot.truth.speed))
        return bool(names) and not sweep_of(run).obstacles

    run.run_until(across)
    north, east, speed = np.array(past).T
    on_road = np.abs(north) < 1.5
    assert east[on_road].max() + PLOUGH.blade.ahead_m < 6 - 1.5
    assert speed[on_road].min() < 0.2
    assert len(names) == 1
    assert (sweep_of(run).obstacles, sweep_of(run).seen) == ((), ())
    assert robot.truth.speed > 0.5


class Watcher:
    """A plough at the origin, to which tracks are shown."""

    def __init__(self):
        self.job, self.team = road_job(1, verge=3.0), ObstacleSet(0.0)
        self.sightings, self.now = Sightings(), 0.0

    def show(self, seconds, *things, low=False, empty=False, yaw_sigma=0.003):
        tracks = tuple(
            TrackedObstacle(
                n, each.mean(), np.ptp(each.real) / 2, 0j, False, True, low, len(each) < 9
            )
            for n, each in enumerate(things)
        )
        ids = np.repeat(np.arange(len(things)), [len(each) for each in things]).astype(int)
        points, no = np.concatenate([[], *things]) + 0j, np.zeros(len(ids), bool)
        seen = SeenObstacles(
            points, ids, no, no | low, ~no, tracks, lambda at: np.full(len(at), empty)
        )
        pose = SimpleNamespace(east=0.0, north=0.0, yaw=0.0, yaw_sigma=yaw_sigma, has_heading=True)
        for _ in range(round(10 * seconds)):
            self.now += 0.1
            ctx = SimpleNamespace(
                now=self.now, name="r1", estimate=pose, profile=SEEING, obstacles=seen
            )
            self.team.receive(self.job, [], self.now)
            self.sightings.update(self.job, self.team, ctx)
        return self.team.present


def test_a_standing_thing_keeps_its_id_and_goes_only_when_it_is_seen_gone():
    watcher = Watcher()
    (first,) = watcher.show(3.0, np.array([7 + 0j]))
    (grown,) = watcher.show(0.2, np.array([7, 7.25 + 0j]))
    assert (grown.id, grown.radius_m > first.radius_m) == (first.id, True)
    assert watcher.show(5.0) == [grown]
    assert watcher.show(1.0, empty=True) == []
    assert [(each.id, each.radius_m) for each in watcher.sightings.report] == [(first.id, 0.0)]


def test_on_a_heading_just_found_only_what_is_near_is_placed():
    watcher, posts = Watcher(), (np.array([4 + 0j]), np.array([12 + 0j]))
    assert [each.east for each in watcher.show(1.0, *posts, yaw_sigma=0.05)] == [4]
    assert sorted(each.east for each in watcher.show(0.1, *posts)) == [4, 12]


def test_a_lorry_takes_several_discs_and_a_windrow_or_a_far_post_none():
    side = np.arange(6, 12, 0.1) + 1.2j
    assert Watcher().show(2.0, side, low=True) == []
    assert Watcher().show(2.0, np.array([7 + 6j])) == []
    discs = Watcher().show(2.0, side)
    room = np.max([d.radius_m - np.abs(side - complex(d.east, d.north)) for d in discs], axis=0)
    assert room.min() > 0.45
    assert len(discs) < 8


def test_what_is_seen_never_crowds_out_the_operators_obstacles():
    watcher = Watcher()
    assert (
        len(watcher.show(1.0, *(np.array([complex(n // 2 * 1.5, n % 2 * 3)]) for n in range(40))))
        == 32
    )
    told = [Obstacle(f"bin{n}", n, -3.0, 0.2) for n in range(32)]
    assert watcher.team.place(told, watcher.now) == ""
    assert watcher.show(1.0, np.array([5 + 0j])) == told
    assert "at most" in watcher.team.place([Obstacle("more", 0, 0, 1)], watcher.now)
