from math import inf, pi

import pytest

from agent.schema.peers import FormationSlot, PeerState, Shape
from profiles.errors import UserError
from tests.agent.teaming import team_of
from tools.sim.models.truth import GroundTruth
from tools.sim.models.wlan import LinkModel, LinkOutage, Wlan, parse_cut
from tools.sim.scenarios.team import members_at
from tools.sim.scoring.formation import traces_of
from tools.sim.scoring.proximity import proximity
from tools.sim.scoring.tracking import TruthSample
from tools.sim.world import World


def broadcast(link, *cuts, count=2000):
    """What b and c get of a's messages, as times of sending and of arrival."""
    wlan = Wlan(link, seed=1)
    wlan.cuts += cuts
    for name in "abc":
        wlan.connect(name)
    for tick in range(count):
        wlan.send("a", tick / 10, PeerState("a", 0.0, tick / 10, "idle", 0))
    assert not wlan.receive("a", inf)
    return [[(state.time, time) for time, state in wlan.receive(name, inf)] for name in "bc"]


def sample(east, north=0.0, heading=0.0):
    truth = GroundTruth(time=0, east=east, north=north, up=0, heading=heading, roll=0, pitch=0)
    return TruthSample(truth, 0, east, east, north)


def test_the_wlan_loses_delays_reorders_and_repeats():
    one, other = broadcast(LinkModel(loss=0.2, delay_s=0.1, jitter_s=0.08))
    stamps, delays = [sent for sent, _ in one], [came - sent for sent, came in one]
    assert len(one) == pytest.approx(1600, abs=60)
    assert (min(delays), max(delays)) == pytest.approx((0.02, 0.18), abs=0.002)
    assert stamps != sorted(stamps)
    assert one != other
    assert len(broadcast(LinkModel(duplicates=0.1))[0]) == pytest.approx(2200, abs=50)


@pytest.mark.parametrize(
    ("cut", "counts"),
    [("1+2", [20, 20]), ("b@1+2", [20, 40]), ("a:c@1", [40, 10]), ("c:a@1", [40, 40])],
)
def test_cuts_take_whom_they_name(cut, counts):
    assert list(map(len, broadcast(LinkModel(), parse_cut(cut), count=40))) == counts


@pytest.mark.parametrize("text", ["", "r2", "-1", "nan", "r1:@3", "3+", "1e9"])
def test_a_bad_cut_shows_the_forms(text):
    with pytest.raises(UserError, match=r"r2@20\+5"):
        parse_cut(text)


def test_clocks_and_phases_differ_but_marks_are_simultaneous():
    world = World(team_of([(6.0 * rank, 0.0) for rank in range(1, 5)]).robot_specs())
    world.run_for(0.5)
    robots = world.robots.values()
    assert len({round(robot.outputs.announcement.time) for robot in robots}) == 5
    assert len({robot.truth.time for robot in robots}) > 1
    assert {world.samples(name)[-1].truth.time for name in world.robots} == {0.5}
    fork = world.fork()
    fork.cut(LinkOutage(0.0))
    for each in (world, fork):
        each.run_for(0.5)
    assert world["r1"].status.peers[0].age_s < 0.2 < fork["r1"].status.peers[0].age_s


@pytest.mark.parametrize(
    ("other", "distance", "too_close"),
    [
        (sample(3.1), 1.1, False),
        (sample(2.9), 0.9, True),
        (sample(0, 1.7), 0.4, False),
        (sample(0, 1.5), 0.2, True),
        (sample(3, 0, pi), 0.0, True),
    ],
)
def test_proximity_is_of_the_outlines(aroco, other, distance, too_close):
    near = proximity([(aroco, [sample(0), sample(0)]), (aroco, [sample(50), other])])
    assert (near.least_distance_m, near.too_close) == (pytest.approx(distance), too_close)


def test_errors_are_scored_against_the_shape_as_it_changes():
    shape = Shape("", (FormationSlot("r2", 2.0, -2.0),), 10.0, 20.0, 0.0, 10.0)
    leader = [sample(east) for east in (10, 15, 30, 50)]
    follower = [sample(*place) for place in ((3.9, 0), (9, -1), (26, -2), (48.2, -1.9))]
    trace = traces_of(members_at([(6.0, 0.0)]), [leader, follower], None, (shape, 10.0))[1]
    assert trace.gap_error == pytest.approx([0.1, 0, 0, -0.2])
    assert trace.lateral_error == pytest.approx([0, 0, 0, 0.1])
