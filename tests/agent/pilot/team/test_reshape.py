import pytest
from msgspec.structs import replace

from agent.pilot.pilot import Pilot
from agent.pilot.snapshot import pack_state, unpack_state
from agent.schema import log as log_format
from agent.schema.orders import Reshape, Stop
from agent.schema.peers import FormationSlot, Shape
from tests.agent.teaming import (
    faults,
    gap,
    parked_team,
    restart,
    resume,
    start,
    team_of,
    until_rest,
)
from tools.sim.benchmark.formation import misses_of
from tools.sim.models.course import straight
from tools.sim.models.ground import GroundModel, Hillside
from tools.sim.models.wlan import POOR_LINK, LinkOutage
from tools.sim.scenarios.team import TEAM_SCENARIOS
from tools.sim.scenarios.team_run import TeamRun

ECHELON = Shape(
    "echelon",
    (FormationSlot("r2", 5.0, -2.0), FormationSlot("r3", 11.0, 0.0)),
    4.0,
    12.0,
    4.0,
    12.0,
)


def lateral(world, name):
    return world.samples(name)[-1].lateral_m


@pytest.mark.slow
def test_the_papers_pair_keeps_the_limits_over_a_poor_link():
    assert misses_of(TeamRun(TEAM_SCENARIOS["leader-stop"], POOR_LINK, seed=3).finish()) == []


def test_a_grade_under_one_robot_does_not_open_the_gap():
    team = team_of([(20.0, 0.0)], straight(60, 2.0))
    line = team.stage.course.legs[0]
    course = replace(team.stage.course, legs=(replace(line, north=line.north + 16),))
    hill = GroundModel(
        relief=(Hillside(15, levels_from_m=30, levels_over_m=22),)
    )  # 20° down at most
    run = TeamRun(replace(team, stage=replace(team.stage, course=course, ground=hill)))
    run.run_until(lambda: run.driven_m > 28)
    assert max(mark.truth.pitch for mark in run.world.samples("r1")) > 0.3
    assert run.result().gap_max_m < 0.08


def test_a_slow_follower_slows_the_leader():
    run = parked_team(team_of([(6.0, 0.0)]))
    start(run, "r2", max_speed_m_s=1.0)
    start(run, "r1")
    run.world.run_for(8)
    assert run.world["r1"].truth.speed == pytest.approx(0.93, abs=0.05)
    assert gap(run.world, "r2") == pytest.approx(6, abs=0.1)


def test_a_reshape_is_smooth_and_a_second_one_must_wait(first_cruising):
    run = first_cruising.fork()
    run.scenario = replace(run.scenario, reshape=ECHELON, reshape_at_m=run.driven_m)
    run.run_for(1)
    assert "still changing" in run.world.ask("r1", Reshape(shape=ECHELON)).message
    result = run.run_for(9).result()
    assert (gap(run.world, "r2"), lateral(run.world, "r2")) == pytest.approx((5, -2), abs=0.1)
    assert result.gap_max_m < 0.1
    assert result.lateral_max_m < 0.05
    assert not result.too_close


def test_a_shape_for_a_stranger_changes_nobody(cruising):
    shape = replace(ECHELON, slots=(*ECHELON.slots, FormationSlot("r9", 20.0, 0.0)))
    assert "r9 is not following r1" in cruising.ask("r1", Reshape(shape=shape)).message
    assert not cruising.ask("r2", Reshape(shape=ECHELON)).accepted
    cruising.run_for(0.5)
    assert {robot.status.team.shape for robot in cruising.robots.values()} == {""}


def test_a_follower_that_was_cut_off_gets_its_slot_afterwards(cruising):
    cruising.cut(LinkOutage(0.0, 3.0, "r1", "r2"))
    assert cruising.ask("r1", Reshape(shape=ECHELON)).accepted
    until_rest(cruising)
    cruising.run_for(0.5)
    resume(cruising, "r1", "r2", "r3")
    cruising.run_for(10)
    assert (gap(cruising, "r2"), lateral(cruising, "r2")) == pytest.approx((5, -2), abs=0.1)
    assert not cruising.proximity().too_close


@pytest.mark.slow
def test_a_follower_that_restarts_during_a_change_ends_in_its_new_slot(cruising):
    assert cruising.ask("r1", Reshape(shape=ECHELON)).accepted
    cruising.run_for(4.5)
    restart(cruising, "r2")
    until_rest(cruising)
    cruising.run_for(1.5)
    resume(cruising, "r1", "r2", "r3")
    cruising.run_for(11)
    assert not any(faults(cruising).values())
    assert (gap(cruising, "r2"), lateral(cruising, "r2")) == pytest.approx((5, -2), abs=0.1)
    assert not cruising.proximity().too_close


class Doubted(Pilot):
    """Each step is also made by a pilot that came through a snapshot, on inputs from a log."""

    def step(self, inputs):
        blobs = {}

        def logged(record):
            data = log_format.encode(record, lambda b: blobs.setdefault(b.hex(), b).hex())
            assert log_format.FLOAT_KEY.encode() not in data  # all is finite
            return log_format.decode(data, type(record), blobs.__getitem__)

        twin = Pilot(self.profile, self.name, unpack_state(pack_state(self.state)))
        outputs = super().step(inputs)
        assert twin.step(logged(inputs)) == outputs == logged(outputs)
        return outputs


@pytest.mark.parametrize("by_hand", [False, True])
def test_snapshots_and_logs_lose_nothing_of_a_team(by_hand):
    shape = replace(ECHELON, slots=ECHELON.slots[:1])
    run = TeamRun(
        team_of([(6.0, 0.0)], straight(25, 1), by_hand=by_hand, reshape=shape, reshape_at_m=1)
    )
    for name, robot in run.world.robots.items():
        robot.pilot = Doubted(robot.pilot.profile, name, robot.pilot.state)
    run.run_for(6)
    assert run.world["r2"].status.team.shape == shape.id
    assert run.world["r2"].truth.speed > 0.2


def test_a_shape_that_is_overtaken_by_a_relayed_stop_begins_where_it_does_for_the_others(cruising):
    cruising.cut(LinkOutage(0.0, 1.2, "r1", "r3"))
    assert cruising.ask("r1", Reshape(shape=ECHELON)).accepted
    assert cruising.run_until(lambda: cruising["r1"].outputs.announcement.shape, 0.5)
    delayed = cruising["r1"].outputs.announcement
    cruising.ask("r1", Stop())
    cruising.run_for(0.6)
    cruising["r3"].hear(cruising.time, delayed)
    until_rest(cruising)
    formations = [cruising[name].pilot.state.task.formation for name in ("r2", "r3")]
    assert [each.shape_id for each in formations] == [ECHELON.id] * 2
    second, third = (each.gap_controller.gap.start for each in formations)
    assert third == pytest.approx(second, abs=0.2)
