"""The centre's decisions, with ploughs that have no physics."""

from math import pi
from random import Random

import msgspec
import pytest
from msgspec.structs import replace

from agent.geometry.fence import fence_polygon
from agent.geometry.geodesy import to_wgs84
from profiles.errors import UserError
from tests.locations import SAMPLES
from tests.tools.fleet.centre.toys import PLOUGH, Play
from tools.fleet.centre.dispatcher import Dispatcher
from tools.fleet.centre.jobs import SweepSettings
from tools.fleet.centre.ledger import LedgerStore, new_ledger, read_ledger
from tools.fleet.centre.service import ask_for_help, help_requests
from tools.fleet.centre.summary import forecast, summary_of, swept_percent
from tools.formats.roads import read_roads
from tools.planning.allocation.geometry import disc, overlap
from tools.planning.allocation.network import Road, RoadNetwork
from tools.sim.models.course import FIELD
from tools.sim.scenarios.road_sites import AIRPORT, RoadSite

STREET = RoadNetwork(FIELD, [Road("street", 3.2, 0, ((0, 0), (80, 0)), 4.0, 15.0)])
PARKED = [(-5.5, 0.8, 0.0), (-11.3, -0.8, 0.0), (-11.0, 4.0, 0.0)]
TEE = RoadSite(
    "",
    (
        Road("drive", 3.2, 2, ((0, 0), (16, 0)), 3, 15),
        Road("path", 1.6, 1, ((8, 0), (8, 26)), 2, 8),
    ),
    (*PARKED[:2], (8.0, 31.5, -pi / 2)),
)


def place(east, north):
    return "{:.8f} {:.8f}".format(*to_wgs84(FIELD, float(east), float(north)))


def causes(play):
    return {(each.road, each.cause) for each in summary_of(play.centre).left}


def given_to(play, name):
    return [job for job in play.jobs if name in (member.name for member in job.members)]


@pytest.fixture
def midway():
    play = Play(STREET, PARKED)
    play.step(6)
    assert 20 < swept_percent(play.centre) < 60
    return play


def test_teams_merge_for_runways_split_for_taxiways_and_park_off_the_roads():
    play = Play(AIRPORT.network, AIRPORT.parked).finish()
    teams = {job.name: {member.name for member in job.members} for job in play.jobs}
    assert [len(teams[road]) for road in play.network.roads] == [1, 1, 1, 3, 3, 1]
    assert teams["north runway"] == teams["fire road"] | teams["fuel road"] | teams["hangar road"]
    assert summary_of(play.centre).completed
    assert play.unswept_m2() < 0.01
    assert not any(overlap(toy.outline, play.network.surface) for toy in play.toys.values())


def test_unlike_blades_span_a_road_together():
    wide = replace(PLOUGH, blade_width_m=2.6, half_width_m=1.3)
    narrow = replace(PLOUGH, blade_width_m=1.4)
    play = Play(STREET, PARKED[:2], [narrow, wide]).finish()
    assert [len(job.members) for job in play.jobs if job.name == "street"] == [2]
    assert play.unswept_m2() < 0.01


def test_a_failed_plough_is_left_alone_and_its_strip_is_swept_by_others(midway):
    midway["r1"].break_down()
    midway.finish()
    assert (len(given_to(midway, "r1")), midway["r1"].mode) == (1, "stopped")
    assert "safety stop. Smoke" in midway.said("out")[0]
    assert causes(midway) == {("street", "blocked")}
    assert help_requests(midway.centre) == []
    assert 0 < midway.unswept_m2() < sum(e.area_m2 for e in summary_of(midway.centre).left) < 4

    midway["r1"].resume()  # its old job's ground is no longer its own
    midway.step()
    assert midway["r1"].job is None
    midway.step()
    assert summary_of(midway.finish().centre).completed


@pytest.mark.parametrize("halt", ["stop", "cancel"])
def test_a_plough_halted_by_an_operator_between_tasks_gets_no_other(halt):
    play = Play(TEE.network, TEE.parked)
    play.step()
    assert play["r3"].mode == "idle"
    getattr(play["r3"], halt)()
    play.restart()
    play.finish()
    assert not given_to(play, "r3")
    play["r3"].stop()
    play.step()
    play.type("admit r3")
    play.step()
    assert summary_of(play.centre).robots[2].state != "out"


def test_a_team_that_an_operator_stopped_waits_and_says_so(midway):
    midway["r1"].stop()
    midway["r2"].stuck = True
    midway.step(40)
    assert len(midway.said("waiting")) > 3
    assert (len(given_to(midway, "r2")), midway["r1"].halts, midway["r2"].halts) == (1, 1, 0)
    with pytest.raises(UserError, match="still holds a job"):
        midway.type("admit r1")
    midway["r1"].resume()
    midway["r2"].stuck = False
    assert summary_of(midway.finish().centre).completed


def test_a_cancelled_plough_is_not_started_again(midway):
    midway["r1"].cancel()
    midway.finish()
    assert len(given_to(midway, "r1")) == 1
    assert causes(midway) == {("street", "blocked")}


def test_a_silent_plough_keeps_its_ground_until_it_is_seen_to_stand(midway):
    wreck = midway["r1"]
    wreck.silent, wreck.mode = True, "stopped"
    midway.step(40)
    assert len(midway.said("silent")) > 3
    assert [job.name for job in midway.jobs] == ["street"]
    assert not midway.centre.finished
    midway.type(f"stands r1 {place(wreck.place.real, wreck.place.imag)}")
    assert midway.finish().unswept_m2() < 6
    wreck.place = 500j
    midway.type("clear r1")
    midway.step()
    assert midway.finish().unswept_m2() < 0.01


@pytest.mark.parametrize("word", ["stands", "clear"])
def test_later_jobs_name_a_silent_plough_as_reserved_until_a_person_has_seen_to_it(word):
    play = Play(AIRPORT.network, AIRPORT.parked)
    play.step(3)
    assert {job.reserved for job in play.jobs} == {msgspec.UNSET}
    play["r1"].silent, play["r1"].mode, play.jobs = True, "stopped", []
    play.until(lambda: play.jobs)
    assert {(job.reserved, job.located) for job in play.jobs} == {(("r1",), ())}
    play.type(
        f"{word} r1 {place(play['r1'].place.real, play['r1'].place.imag) * (word == 'stands')}"
    )
    if word == "clear":
        play["r1"].place = 5000j
    play.jobs = []
    play.restart()
    play.until(lambda: given_to(play, "r2") and given_to(play, "r3"))
    assert {(job.reserved, job.located) for job in play.jobs} == {(msgspec.UNSET, ("r1",))}


def test_a_silent_plough_on_somebody_elses_job_is_not_vouched_for(midway):
    midway["r1"].job = replace(midway["r1"].job, id="foreign")
    midway.step()
    midway["r1"].silent = midway["r2"].silent = True
    midway.step()
    assert midway.centre.fleet.reserved() == ["r2"]


def test_a_stall_and_failed_solves_are_told_and_the_task_is_given_again(midway):
    midway["r2"].stuck, midway["r2"].failed_solves = True, 7
    midway.until(lambda: midway["r2"].job is None)
    midway["r2"].stuck = False
    assert "Snowed in" in midway.said("stalled")[0]
    assert "7 of 200 solves" in midway.said("failed_solves")[0]
    assert midway.finish().unswept_m2() < 0.01
    assert not midway.said("out")


@pytest.mark.parametrize("trouble", [{"stuck": True}, {"refusal": "No."}])
def test_it_gives_up_in_the_end_and_says_what_is_left(trouble):
    play = Play(RoadNetwork(FIELD, [Road("lane", 1.6, 0, ((0, 0), (20, 0)), 2.0, 9.0)]), PARKED[:1])
    for toy in play.toys.values():
        vars(toy).update(trouble)
    summary = summary_of(play.finish().centre)
    assert not summary.completed
    assert sum(each.area_m2 for each in summary.left) == pytest.approx(play.unswept_m2(), abs=0.1)


def test_a_closed_road_is_left_at_once_and_finished_when_it_opens():
    play = Play(TEE.network, TEE.parked)
    play.step(3)
    play.type("CLOSE Drive")
    play.step()
    assert play["r1"].job is None
    play.finish()
    assert ("drive", "closed") in causes(play)
    assert not any(
        overlap(toy.outline, play.network.surfaces["drive"]) for toy in play.toys.values()
    )
    assert [job.name for job in play.jobs].count("drive") == 1
    assert help_requests(play.centre) == [
        ("drive", "drive is closed, and is not yet swept. Type: open drive")
    ]
    play.type("open drive")
    assert play.finish().unswept_m2() < 0.01


def test_obstacles_reach_the_teams_and_later_plans(midway):
    midway.type(f"obstacle van {place(70, -20)} 1 0 1")
    midway.step()
    (van,) = midway["r1"].told
    assert (van.east, van.north, van.north_m_s) == pytest.approx((70, -16, 1), abs=0.01)
    play = Play(STREET, PARKED)
    play.type(f"obstacle crate {place(40, 0.8)} 0.5")
    assert causes(play.finish()) == {("street", "blocked")}
    assert play.unswept_m2() < 10
    play.type("clear crate")
    assert play.finish().unswept_m2() < 0.01


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("close stret", "Did you mean street"),
        ("shut street", "not a command"),
        ("obstacle van 3.44 46.34 1", "latitude first"),
        ("obstacle van 460.34 3.44 1", "latitude first"),
        ("obstacle van 46.34 3.44 nan", "not a number"),
        ("obstacle van 46.34 3.44 0", "radius"),
        ("obstacle van 46.34", "write it as"),
        ("stands r1", "r1 answers"),
        ("clear r1", "r1 answers"),
        ("admit r9", "no robot 'r9'"),
    ],
)
def test_a_wrong_command_changes_nothing(line, message):
    play = Play(STREET, PARKED)
    before = msgspec.json.encode(play.centre.ledger)
    with pytest.raises(UserError, match=message):
        play.type(line)
    assert msgspec.json.encode(play.centre.ledger) == before


@pytest.mark.parametrize("away_steps", [0, 50])
def test_a_restart_starts_nothing_again_and_learns_what_was_swept(midway, away_steps):
    midway.restart(away_steps)
    assert summary_of(midway.finish().centre).completed
    assert [job.name for job in midway.jobs].count("street") == 1
    assert midway["r1"].halts == 0


def test_a_task_that_was_saved_but_never_sent_is_given_again():
    play = Play(STREET, PARKED)
    assert play.centre.step(0.0, play.reports())
    play.restart()
    assert play.finish().unswept_m2() < 0.01


def test_an_end_without_run_off_is_named():
    network = RoadNetwork(FIELD, [Road("lane", 1.6, 0, ((0, 0), (40, 0)), 2.0, 0.0)])
    play = Play(network, [(6.0, 0.0, 0.0)]).finish()
    left = summary_of(play.centre).left
    assert sorted((each.cause, each.from_m, each.to_m) for each in left) == [
        ("no_room", 0, pytest.approx(0.6, abs=0.1)),
        ("no_room", pytest.approx(39.4, abs=0.1), 40),
    ]


def test_the_forecast_is_what_then_happens():
    play, idle = Play(TEE.network, TEE.parked).finish(), Play(TEE.network, TEE.parked)
    plan = forecast(idle.centre, idle.reports())
    assert [step.description for step in plan.steps if step.road] == [
        message.rstrip(".") for message in play.said("started") if "sweep" in message
    ]
    assert plan.outcome.completed


def random_town(seed):
    random, lengths = Random(seed), []
    roads = [Road("high street", random.uniform(1.5, 4.8), 2, ((0, 0), (70, 0)), 2.5, 14.0)]
    for number, east in enumerate((8, 34, 60)):
        lengths.append(random.choice((-1, 1)) * random.uniform(15, 30))
        axis = ((east, 0), (east + random.uniform(-5, 5), lengths[-1]))
        roads.append(Road(f"side {number}", random.uniform(1, 3), random.randrange(4), axis, 2, 8))
    poses = [(east, 0.0, random.choice((0, pi))) for east in random.sample(range(0, 70, 7), 4)]
    return Play(RoadNetwork(FIELD, roads), poses)


@pytest.mark.parametrize("seed", range(2))
def test_ploughs_that_stand_in_each_others_way_still_sweep_everything(seed):
    play = random_town(seed).finish()
    assert summary_of(play.centre).completed
    assert play.unswept_m2() < 0.5


def test_a_state_of_format_1_is_understood():
    network = read_roads(SAMPLES / "roads_v1.geojson")
    ledger = read_ledger(SAMPLES / "centre-state-1.json", network.origin)
    summary = summary_of(Dispatcher(network, ledger, SweepSettings()))
    assert summary.roads[0].swept_percent == 100
    assert 10 < summary.roads[1].swept_percent < 90
    assert [task.title for task in ledger.tasks] == ["r3 sweeps allée"]


def test_the_state_is_locked_and_another_file_is_never_taken_for_it(tmp_path):
    file, ledger = tmp_path / "state.json", new_ledger(FIELD)
    with LedgerStore(file) as store:
        store.save(ledger)
        with pytest.raises(UserError, match="another centre"):
            LedgerStore(file)
    assert read_ledger(file, FIELD) == ledger
    with pytest.raises(UserError, match="first point was at"):
        read_ledger(file, replace(FIELD, lat=46.35))
    text = file.read_text()
    for wrong, message in (
        (text[:-20], "damaged"),
        ('{"type": "FeatureCollection"}', "not a centre's state"),
        (text.replace('"format":1', '"format":2'), "has format 2"),
    ):
        file.write_text(wrong)
        with pytest.raises(UserError, match=message):
            read_ledger(file, FIELD)


def test_distant_ploughs_come_along_the_roads_before_they_gather():
    roads = [
        Road("avenue", 1.6, 0, ((0, 0), (300, 0)), 2.0, 9.0),
        Road("square", 3.2, 1, ((300, -20), (300, 400)), 4.0, 15.0),
    ]
    play = Play(RoadNetwork(FIELD, roads), [(20.0, 0.0, 0.0), (10.0, 0.0, 0.0)]).finish()
    assert play.jobs[0].name == "goes to square"
    for job in (job for job in play.jobs if len(job.members) > 1 and job.name == "square"):
        assert fence_polygon(job.area).bounds[0] > 200
    assert [stage.lowered for stage in play.jobs[0].stages[:-1]] == [False]
    assert summary_of(play.centre).completed


def test_a_plough_that_bars_the_only_way_is_named():
    play = Play(TEE.network, [*TEE.parked[:2], (8.0, 6.5, pi / 2)])
    play["r3"].break_down()
    left = summary_of(play.finish().centre).left
    assert ("path", "no plough can get there past r3") in [(e.road, e.message) for e in left]


@pytest.mark.parametrize("north", [9.0, 17.0])  # the second leaves little beyond its shadow
def test_a_plough_that_cuts_a_road_off_is_asked_for_and_the_rest_is_then_swept(north):
    play = Play(TEE.network, [*TEE.parked[:2], (8.0, north, pi / 2)])
    play["r3"].break_down()
    assert ask_for_help(play.centre) == []  # not while there is other work
    (request,) = ask_for_help(play.finish().centre)
    assert request.subject == "r3"
    assert request.message.startswith("r3 cuts off ")
    assert " m² of path. Mend it, or tow it away" in request.message
    play["r3"].silent, play["r3"].place = True, 100j
    play.step(2)
    play.type("clear r3")
    assert help_requests(play.finish().centre) == []
    assert play.said("waiting") == [request.message]
    assert play.unswept_m2() < 0.01


def test_an_obstacle_that_cuts_a_road_off_is_asked_for_unless_it_is_on_the_map():
    play = Play(TEE.network, TEE.parked[:2])
    play.type(f"obstacle lorry {place(8, 12)} 1.5")
    (request,) = help_requests(play.finish().centre)
    assert request.message.endswith("of path. When it has gone, type: clear lorry")
    mapped = RoadNetwork(FIELD, TEE.roads, obstacles=[("post", disc(8 + 12j, 1.5))])
    play = Play(mapped, TEE.parked[:2]).finish()
    assert (help_requests(play.centre), causes(play)) == ([], {("path", "unreachable")})
