"""Runs the centre in real time: asks the robots, decides, saves, and only then gives orders."""

import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from profiles.errors import UserError
from tools.centre.centre import Centre
from tools.centre.commands import obey
from tools.centre.exchange import Notice
from tools.centre.fleet import Fleet
from tools.centre.requests import ask
from tools.centre.store import Store
from tools.centre.summary import swept_percent

PERIOD_S = 0.5


class Console(NamedTuple):
    typed: Callable[[], Iterable[str]]  # the lines that have come; it must not wait
    tell: Callable[[Notice], None]
    show: Callable[[str], None]
    attended: bool = False  # somebody is there who could open a road, or clear one


def serve(
    centre: Centre, fleet: Fleet, store: Store, console: Console, first: Iterable[str] = ()
) -> None:
    """Until nothing more can be done. A wrong command among `first` is an error."""
    began = time.monotonic()
    centre.begin(reports := fleet.reports())
    for line in first:
        centre.notices.say("operator", obey(centre, line))
    while True:
        due = time.monotonic() + PERIOD_S
        for line in filter(None, console.typed()):
            try:
                centre.notices.say("operator", obey(centre, line))
            except UserError as error:
                centre.notices.say("operator", f"Not done: {error}")
        orders = centre.step(time.monotonic() - began, reports)
        store.save(centre.ledger)
        for order in orders:
            fleet.carry_out(order, centre)
        store.save(centre.ledger)
        waits = console.attended and ask(centre)
        for notice in centre.notices.take():
            console.tell(notice)
        if centre.finished and not waits:
            return
        tasks = "; ".join(task.title for task in centre.ledger.tasks)
        console.show(f"{swept_percent(centre):.1f} % swept. {tasks}")
        time.sleep(max(due - time.monotonic(), 0.2))
        reports = fleet.reports()
