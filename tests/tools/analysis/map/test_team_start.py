"""Several robots that are started together all go, or none does."""

import threading
import time

import pytest

from agent.schema.orders import Answer, Start
from tests.daemon.fakes import straight_job, wait_until
from tests.tools.analysis.map.controlled import kinds
from tools.analysis.map.control.messages import PagePrepare
from tools.analysis.map.control.offer import OfferedJob, StartOffer
from tools.client import OutcomeUnknownError, Robot, UserError


class OfferedPair:
    """Two robots that hold their jobs."""

    def __init__(self, site):
        self.first, self.second = site.daemon(), site.daemon()
        server = site.serve(self.first.endpoint, self.second.endpoint)
        self.controls, self.started = list(server.controller._robots.values()), []
        request = PagePrepare("", (), heartbeat_s=30.0, page="page")
        jobs = [
            OfferedJob(control, straight_job(), request, lambda: self.started.append(True))
            for control in self.controls
        ]
        self.offer = StartOffer("page", jobs)
        wait_until(lambda: self.offer.view().state == "ready")

    def start(self):
        self.offer.start(time.monotonic() + 30)

    def answers(self):
        wait_until(lambda: not any(c.view().busy or c.view().stop for c in self.controls))
        return [control.view().answer.text for control in self.controls]


@pytest.fixture
def pair(site):
    return OfferedPair(site)


def test_both_go(pair):
    pair.start()
    assert all("Started" in text for text in pair.answers())
    assert (kinds(pair.first), kinds(pair.second), len(pair.started)) == (["Start"], ["Start"], 2)


@pytest.mark.parametrize("why", ["No fix.", "just stopped it", "no longer where it was"])
def test_none_sets_off_if_one_is_known_not_to(why, pair):
    with Robot(pair.second.endpoint, 30) as robot:
        if why == "No fix.":
            pair.second.pilot.not_ready = (why,)
            wait_until(lambda: robot.status().status.not_ready)
        elif why == "just stopped it":
            robot.stop()
        else:
            pair.second.pilot.driven = 5.0
            wait_until(lambda: robot.status().status.pose.lat > 46)
    pair.start()
    first, second = pair.answers()
    assert "did not start, so none sets off" in first
    assert why in second
    assert (kinds(pair.first), pair.started) == ([], [])


def test_none_sets_off_if_one_is_busy(pair):
    released = threading.Event()
    pair.controls[1].set_moving("resumed", lambda robot: str(released.wait(30)))
    with pytest.raises(UserError, match="not answered the last order"):
        pair.start()
    released.set()
    assert "Not every robot answered in time" in pair.answers()[0]
    assert kinds(pair.first) == []


def test_the_others_are_stopped_again_if_one_refuses_the_order_itself(pair):
    obey = pair.second.pilot._obey

    def refuse(order):
        if not isinstance(order, Start):
            return obey(order)
        wait_until(lambda: pair.first.pilot.mode == "driving")
        return Answer(order.id, False, "It is 9 m off the path.")

    pair.second.pilot._obey = refuse
    pair.start()
    first, second = pair.answers()
    assert "did not start, so this robot was stopped again" in first
    assert second.endswith("Not started: It is 9 m off the path.")
    assert (kinds(pair.first), kinds(pair.second), pair.started) == (["Start", "Stop"], [], [])


def test_a_lost_answer_stops_all_and_stays_on_the_card(pair, monkeypatch):
    set_off = Robot.set_off

    def lossy(robot, *arguments):
        answer = set_off(robot, *arguments)
        if robot.endpoint == pair.second.endpoint:
            wait_until(lambda: pair.first.pilot.mode == "driving")
            raise OutcomeUnknownError("no answer")
        return answer

    monkeypatch.setattr(Robot, "set_off", lossy)
    pair.start()
    assert "It may have started, so a stop followed" in pair.answers()[1]
    assert (pair.first.pilot.mode, pair.second.pilot.mode) == ("stopped", "stopped")
