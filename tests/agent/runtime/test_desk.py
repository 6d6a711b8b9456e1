import pytest

from agent.link.messages import Done, GetTicket, ResumeJob, StopJob
from agent.pilot.orders import Answer, Resume, Stop
from agent.runtime.desk import Desk
from agent.runtime.intake import Intake


@pytest.fixture
def desk():
    return Desk(Intake(lambda job: None))


def send(desk, request, now=0.0):
    replies = []
    desk.handle(request, replies.append, now, moving=False)
    return replies


def resume_order(desk):
    return ResumeJob(send(desk, GetTicket())[0].ticket)


def kinds(orders):
    return [type(order) for order in orders]


def test_a_ticket_works_once(desk):
    order = resume_order(desk)
    send(desk, order, 1.9)
    assert kinds(desk.take(1.95)) == [Resume]
    assert send(desk, order, 1.96)[0].reason == "ticket"
    assert desk.take(1.99) == ()


@pytest.mark.parametrize("arrival", [1.0, 2.1])
def test_an_order_expires_on_the_way_or_while_the_tick_is_held_up(desk, arrival):
    replies = send(desk, resume_order(desk), arrival)
    assert desk.take(2.2) == ()
    assert replies[0].reason == "ticket"


def test_a_stop_voids_earlier_tickets_and_a_waiting_order(desk):
    overtaken = resume_order(desk)
    waiting = send(desk, resume_order(desk))
    send(desk, StopJob())
    assert [waiting[0].reason, send(desk, overtaken)[0].reason] == ["ticket", "ticket"]
    assert kinds(desk.take(0.1)) == [Stop]


def test_a_resume_asked_for_after_a_stop_comes_after_it(desk):
    send(desk, StopJob())
    send(desk, resume_order(desk))
    assert kinds(desk.take(0.1)) == [Stop, Resume]


def test_many_stops_are_one_order_and_all_are_answered(desk):
    replies = [send(desk, StopJob()) for _ in range(50)]
    (order,) = desk.take(0.1)
    desk.answer([Answer(order.id, True, "Stopping.")])
    assert replies == [[Done("Stopping.")]] * 50
