"""Sweeping robots in the simulator, judged by its truth."""

import msgspec
import pytest
from msgspec.structs import replace

from agent.pilot.jobs.sweep import virtual_leader
from agent.pilot.jobs.sweep.election import LeaderElection
from agent.pilot.pilot import Pilot
from agent.pilot.safety.job_validation import check_job
from agent.pilot.snapshot import pack_state, unpack_state
from agent.schema.jobs import Progress, SweepJob
from agent.schema.orders import PlaceObstacles, Restore, Resume, Start, Stop
from agent.schema.packed_job import unpack_job
from agent.schema.peer_frames import decode_state, encode_state
from agent.schema.sweep import Move, Sweep
from agent.schema.tick import Inputs
from agent.schema.vehicles import Obstacle, SweepSlot
from profiles.errors import UserError
from tests.agent.pilot.jobs.sweep.teams import (
    PLOUGH,
    bend,
    break_down,
    faults_of,
    place,
    road_job,
    start,
    sweep_of,
    swept_m,
    under_way,
)
from tests.locations import SAMPLES
from tools.sim.models.truth import WorldPose
from tools.sim.models.wlan import POOR_LINK, LinkOutage

HANDOVER_S = 0.2  # each side times a cut from its own last message, while all stand


def hosts(run):
    """Those that are driving, and run a virtual leader."""
    told = {name: robot.outputs.announcement for name, robot in run.world.robots.items()}
    return [
        name
        for name, state in told.items()
        if state.mode == "driving" and state.sweep.virtual_leader
    ]


def seconds_with_two_hosts(run, seconds):
    return sum(len(hosts(run.run_for(0.1))) > 1 for _ in range(round(10 * seconds))) / 10


def test_without_the_quorum_a_cut_leaves_two_hosts(monkeypatch):
    run = under_way(2, verge=3.0)
    monkeypatch.setattr(LeaderElection, "_has_quorum", lambda *_: True)
    run.world.cut(LinkOutage(0.0, lasts_s=5.0))
    assert seconds_with_two_hosts(run, 5.0) > HANDOVER_S


def test_a_member_that_is_resumed_far_from_its_team_is_left_behind(monkeypatch):
    run = under_way(2, verge=3.0)
    monkeypatch.setattr(virtual_leader, "REJOIN_WITHIN_M", 5.0)
    break_down(run, "r2", lasts_s=0.5)
    run.run_for(3.5)
    assert run.world.ask("r2", Resume()).accepted
    run.run_for(1.0)
    assert "too far away" in faults_of(run, "r2")["left_behind"]
    assert (sweep_of(run).crew, run.world["r2"].truth.speed) == (("r1",), 0)


def test_two_blades_cover_a_corner_of_two_stages_over_a_poor_link():
    axis = bend(2, 10, 80, 1)
    stages = [Sweep(road="road", axis=part, width_m=3.5) for part in (axis[:12], axis[11:])]
    run = start(road_job(2, axis, stages=tuple(stages)), link=POOR_LINK).finish()
    score = run.score()
    assert (run.finished, score.collisions) == (["r1", "r2"], 0)
    assert score.coverage_percent > 99
    for name in run.finished:
        told = [(each.stage, each.from_m, each.to_m) for each in sweep_of(run, name).swept]
        assert told == [(i, 0, pytest.approx(s.length, abs=0.01)) for i, s in enumerate(stages)]


def test_the_next_member_takes_over_and_goes_round_a_host_that_has_failed():
    run = under_way(2, verge=3.0)
    break_down(run, "r1")
    while run.world["r2"].truth.east < 9 and not run.over:
        run.tick()
        assert len(hosts(run)) <= 1
    assert hosts(run) == ["r2"]
    assert (sweep_of(run, "r2").host, sweep_of(run, "r2").crew) == ("r2", ("r2",))
    assert run.world["r2"].truth.east > run.world["r1"].truth.east + 3
    assert "r1" in faults_of(run, "r2")["teammate_left"]
    assert (sweep_of(run).activity, run.world["r1"].status.mode) == ("left", "stopped")
    assert run.score().least_gap_m > 0.3
    assert swept_m(run, "r2") < sweep_of(run, "r2").along_m - 3  # the detour does not count


def test_a_cut_link_leaves_one_host_and_the_other_stops_until_it_is_resumed():
    run = under_way(2, verge=3.0)
    run.world.cut(LinkOutage(0.0, lasts_s=5.0))
    assert seconds_with_two_hosts(run, 5.5) <= HANDOVER_S
    assert hosts(run) == ["r2"]
    assert "link_lost" in faults_of(run, "r1")
    assert sweep_of(run, "r2").crew == ("r2",)
    assert run.world.ask("r1", Resume()).accepted
    run.run_for(0.5)
    assert [(sweep_of(run, n).host, sweep_of(run, n).crew) for n in ("r1", "r2")] == [
        ("r2", ("r1", "r2"))
    ] * 2


def test_the_team_waits_for_what_crosses_and_for_a_member_that_the_operator_stops():
    run = under_way(2, verge=3.0)
    van = place(run, Obstacle("van", 13.0, -9.0, 1.0, 0.0, 2.0), "r2")  # r1 hears of it from r2
    run.run_until(lambda: run.world["r1"].truth.east > 13, within_s=20)
    assert run.score(discs=[van]).least_gap_m > 0.5
    assert swept_m(run) == pytest.approx(sweep_of(run).along_m, abs=0.1)
    run.world["r2"].order(Stop())
    run.run_for(3.5)
    assert run.world.at_rest or abs(run.world["r1"].truth.speed) < 0.2
    assert "r2 is stopped" in faults_of(run)["waiting_for_team"]
    assert sweep_of(run).crew == ("r1", "r2")


def test_a_closed_road_is_reported_and_swept_once_it_is_open():
    run = under_way(1)
    van = place(run, Obstacle("van", 11.0, 0.0, 1.0))
    run.run_until(lambda: sweep_of(run).stalled_s > 0, within_s=25)
    assert {"no_way", "team_stalled"} <= faults_of(run).keys()
    assert "no way" in sweep_of(run).stall
    assert run.score(discs=[van]).least_gap_m > 0.5
    waiting = run.fork()
    waiting.world["r1"].pilot.state.task.moved_at -= 120
    assert "sweep_given_up" in faults_of(waiting.run_for(0.2))
    place(run, Obstacle("van", 11.0, 0.0, 0.0))
    run.run_for(4.0)
    assert run.world["r1"].truth.speed > 1
    assert (faults_of(run), sweep_of(run).stall) == ({}, "")


def test_a_robot_that_is_too_near_to_steer_round_backs_off_and_passes():
    run = under_way(1, verge=4.0)
    rock = place(run, Obstacle("rock", 8.5, 0.0, 1.0))
    run.run_until(lambda: run.world["r1"].truth.east > 10, within_s=40)
    assert run.world["r1"].truth.east > 10
    assert run.scorer.traces()["r1"].speeds.min() < -0.3
    assert run.score(discs=[rock]).least_gap_m > 0.2


def test_with_no_planner_it_drives_its_last_plan_and_stops_short_of_a_new_obstacle():
    run = under_way(1)
    run.world["r1"].planner.dead = True
    blocked = run.fork()
    run.run_for(13.0)
    assert abs(run.world["r1"].truth.speed) < 0.05
    assert 14 < run.world["r1"].truth.east < 21  # the whole stage would end at 22
    assert sweep_of(run).failed_solves > 1
    assert "does not answer" in faults_of(run)["solve_failed"]
    rock = place(blocked, Obstacle("rock", 9.0, 0.9, 0.2))
    assert blocked.run_for(5.0).score(discs=[rock]).collisions == 0
    assert "rock" in faults_of(blocked)["obstacle_in_the_way"]


def test_a_restarted_robot_keeps_what_it_swept_and_what_it_was_told():
    run = under_way(1, length=12.0)
    place(run, Obstacle("bin", 5.0, 9.0, 0.5))
    robot = run.run_for(0.2).world["r1"]
    robot.order(Stop())
    saved = msgspec.json.encode(run.run_for(3.0).world["r1"].status.job.progress)
    before = sweep_of(run).swept
    run.world.reboot("r1")
    robot.order(Restore(job=run.job, progress=msgspec.json.decode(saved, type=Progress)))
    run.run_for(4.0)
    assert (sweep_of(run).swept, sweep_of(run).obstacles) == (before, ("bin",))
    assert run.world.at_rest
    robot.order(Resume())
    assert run.run_for(1.0).finish().finished == ["r1"]
    assert sweep_of(run).swept[0] == before[0]
    assert sweep_of(run).swept[-1].to_m == 12


def test_a_move_ends_in_its_region_with_the_blade_up():
    move = Move(east=-3.0, north=2.0, heading=0.5, radius_m=0.6)
    run = start(road_job(1, verge=5.0, stages=(move,)), [WorldPose(-5.0, -1.0, 0.0)]).finish()
    truth = run.world["r1"].truth
    assert run.finished == ["r1"]
    assert abs(complex(truth.east + 3, truth.north - 2)) < 0.6
    assert truth.heading == pytest.approx(0.5, abs=0.06)
    assert run.scorer.swept().is_empty


def test_recorded_inputs_give_the_same_outputs_with_no_solver(monkeypatch):
    run, ticks = under_way(2, verge=3.0), []
    pilot = run.world["r1"].pilot
    state, step = pack_state(pilot.state), pilot.step
    monkeypatch.setattr(pilot, "step", lambda i: ticks.append((i, step(i))) or ticks[-1][1])
    run.run_for(2.5)
    assert sum(len(inputs.solutions) for inputs, _ in ticks) >= 3
    again = Pilot(PLOUGH, "r1", unpack_state(state))
    for inputs, outputs in ticks:
        read = msgspec.json.decode(msgspec.json.encode(inputs), type=Inputs)
        assert again.step(read) == outputs
    assert len(encode_state(outputs.announcement)) < 1000


def test_a_job_for_another_machine_or_place_is_refused():
    run = start(road_job(1))
    job, (member,) = run.job, run.job.members
    narrow = replace(member, build=replace(member.build, half_width_m=0.6))
    run.world["r1"].order(Stop())
    run.run_for(1.0)
    for wrong, words in (
        (replace(job, members=(replace(member, name="r9"),)), "not a member"),
        (replace(job, members=(narrow,)), "half_width_m to be 0.6"),
        (replace(job, origin=replace(job.origin, lat=job.origin.lat + 0.001)), "outside the job's"),
    ):
        assert words in run.world.ask("r1", Start(job=wrong)).message
    many = [Obstacle(str(number), 0, 50, 1) for number in range(33)]
    assert not run.world.ask("r1", PlaceObstacles(job_id="other", obstacles=())).accepted
    assert run.world.ask("r1", PlaceObstacles(job_id="job", obstacles=many[:32])).accepted
    assert (
        "at most" in run.world.ask("r1", PlaceObstacles(job_id="job", obstacles=many[32:])).message
    )


@pytest.mark.parametrize(
    ("stage", "words"),
    [
        (Sweep(road="A", axis=((0, 0), (0, 0.2)), width_m=2), r"stage 1 \('A'\) is shorter"),
        (Sweep(road="A", axis=((0, 50), (9, 50)), width_m=2), "outside the job's area"),
        (Move(east=0, north=50, heading=0), "target of stage 1 is outside"),
        (Move(east=0, north=0, heading=0, slots=(SweepSlot(0, 0),)), "1 slots for 2 members"),
        (
            Move(east=0, north=0, heading=0, slots=(SweepSlot(0, 0), SweepSlot(3, 2))),
            "'r1' and 'r2' are too",
        ),
    ],
)
def test_a_job_that_makes_no_sense_names_the_stage(stage, words):
    with pytest.raises(UserError, match=words):
        check_job(road_job(2, stages=(stage,)), PLOUGH)


def test_the_first_formats_are_still_read():
    with (SAMPLES / "sweep-job-1.bin").open("rb") as file:
        job = unpack_job(file.read)
    check_job(job, PLOUGH)
    assert isinstance(job, SweepJob)
    assert [member.slot.left_m for member in job.members] == [0.875, -0.875]
    message = decode_state((SAMPLES / "sweep-peer-1.msgpack").read_bytes()).sweep
    assert (
        message.virtual_leader.members,
        message.virtual_leader.sweeping,
        len(message.plan.arcs) > 10,
    ) == ((0, 1), True, True)
