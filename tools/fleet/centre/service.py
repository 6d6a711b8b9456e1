"""Runs the centre in real time: asks the robots, decides, saves, and only then gives orders."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from agent.geometry.geodesy import to_plane
from profiles.errors import UserError
from profiles.schema import Profile
from tools.fleet.centre.commands import handle_command
from tools.fleet.centre.dispatcher import Dispatcher
from tools.fleet.centre.fleet_client import FleetClient
from tools.fleet.centre.jobs import SweepSettings
from tools.fleet.centre.ledger import Ledger, LedgerStore
from tools.fleet.centre.messages import Notice, PolledStatus
from tools.fleet.centre.summary import swept_percent
from tools.fleet.formation.team_client import team_error
from tools.fleet.waiting import ProgressDisplay
from tools.formats.rasters.ground import Dem, read_ground
from tools.planning.allocation.network import RoadNetwork
from tools.planning.allocation.rough_ground import rough_area, with_rough_ground

PERIOD_S = 0.5
OVERLAP_RANGE_M = (0.1, 2.0)
SPEED_RANGE_M_S = (0.3, 15.0)
PARKING_RANGE_M = (0.0, 10_000.0)
_WORTH_OPENING_M2 = 1.0


class CentreConsole(NamedTuple):
    typed: Callable[[], Iterable[str]]  # the lines that have come; it must not wait
    tell: Callable[[Notice], None]
    show: Callable[[str], None]
    attended: bool = False  # somebody is there who could open a road, or clear one


def check_settings(settings: SweepSettings) -> SweepSettings:
    for flag, value, (low, high) in (
        ("--overlap", settings.overlap_m, OVERLAP_RANGE_M),
        ("--speed", settings.speed_m_s, SPEED_RANGE_M_S),
        ("--park-within", settings.parks_within_m, PARKING_RANGE_M),
    ):
        if not low <= value <= high:
            raise UserError(f"{flag} must be from {low:g} to {high:g}, not {value:g}")
    return settings


def in_reach(
    network: RoadNetwork, ledger: Ledger, reports: Mapping[str, PolledStatus]
) -> RoadNetwork:
    """Return the pieces in which ploughs stand; all of them, if one might stand anywhere."""
    # A closed road stays closed if it has since been drawn in several pieces, or is out of reach.
    ledger.closed = [*dict.fromkeys(road for name in ledger.closed for road in network.named(name))]
    places = [network.axes[name].place(0.0) for name in ledger.closed]
    for name, entry in ledger.robots.items():
        pose = reports[name].status.pose if name in reports else None
        if place := to_plane(network.origin, pose.lat, pose.lon) if pose else entry.place:
            places.append(complex(*place))
        elif not entry.removed:
            return network
    return network.in_reach_of(places)


def serve(
    centre: Dispatcher,
    fleet: FleetClient,
    store: LedgerStore,
    console: CentreConsole,
    first: Iterable[str] = (),
) -> None:
    """Run until nothing more can be done. A wrong command among `first` is an error."""
    began = time.monotonic()
    centre.fleet.update(reports := fleet.reports())  # for commands that come before any task
    for line in first:
        centre.notices.say("operator", handle_command(centre, line))
    while True:
        due = time.monotonic() + PERIOD_S
        for line in filter(None, console.typed()):
            try:
                centre.notices.say("operator", handle_command(centre, line))
            except UserError as error:
                centre.notices.say("operator", f"Not done: {error}")
        orders = centre.step(time.monotonic() - began, reports)
        store.save(centre.ledger)
        for order in orders:
            fleet.send(order, centre)
        store.save(centre.ledger)
        waits = console.attended and ask_for_help(centre)
        for notice in centre.notices.take():
            console.tell(notice)
        if centre.finished and not waits:
            return
        tasks = "; ".join(task.title for task in centre.ledger.tasks)
        console.show(f"{swept_percent(centre):.1f} % swept. {tasks}")
        time.sleep(max(due - time.monotonic(), 0.2))
        reports = fleet.reports()


def leave(centre: Dispatcher, fleet: FleetClient, stop: bool) -> str:
    """Stop the ploughs at work if asked to, and return a sentence on what they do next."""
    names = [name for task in centre.ledger.tasks for name in task.shares]
    if not names:
        return "No plough is at work."
    if not stop:
        return (
            f"The ploughs GO ON to the end of their tasks: {', '.join(names)}. "
            "To halt one: fieldflock stop --robot ENDPOINT."
        )
    if failures := fleet.stop(names):
        raise team_error(f"{', '.join(failures)} may still be moving.", failures.items())
    return f"Stopped {', '.join(names)}. Only `fieldflock resume` sets each off again."


class HelpRequest(NamedTuple):
    subject: str  # the road, robot or obstacle
    message: str


def help_requests(centre: Dispatcher) -> list[HelpRequest]:
    """Return what a person could do for roads that are closed or cut off.

    That is once the ploughs have done all they can. The patch round an obstacle is not waited for.
    """
    if not centre.finished:
        return []
    ledger, swept = centre.ledger, centre.swept()
    found = {
        name: f"{name} is closed, and is not yet swept. Type: open {name}"
        for name in ledger.closed
        if centre.network.own[name].difference(swept).area > _WORTH_OPENING_M2
    }
    cut_off = [each for each in centre.leftovers() if each.cause == "unreachable"]
    for name in dict.fromkeys(each.barred_by for each in cut_off):
        beyond = [each for each in cut_off if each.barred_by == name]
        roads = ", ".join(dict.fromkeys(each.road for each in beyond))
        trouble = f"{name} cuts off {sum(each.area_m2 for each in beyond):.0f} m² of {roads}."
        if name in ledger.robots:
            found[name] = (
                f"{trouble} Mend it, or tow it away. Once it has gone, and if it is switched off, "
                f"type: clear {name}"
            )
        elif name in ledger.obstacles:
            found[name] = f"{trouble} When it has gone, type: clear {name}"
    return [HelpRequest(*each) for each in found.items()]


def ask_for_help(centre: Dispatcher) -> list[HelpRequest]:
    """Give notice of each request for help, and again every so often."""
    asked = help_requests(centre)
    for each in asked:
        centre.notices.remind("waiting", each.subject, each.message)
    return asked


def on_terrain(
    network: RoadNetwork,
    dem: Dem,
    profiles: list[Profile],
    progress: ProgressDisplay,
    warn: Callable[[str], None],
) -> RoadNetwork:
    """Return the network with the ground that is too rough for any plough as an obstacle."""
    if not profiles:
        raise UserError("no robot answers, and --dem needs their profiles to judge the ground")
    smallest = min(profiles, key=lambda each: each.body.wheel_radius_m)
    ground = read_ground(dem, network, smallest, warn)
    notes = network.notes
    network = with_rough_ground(
        network, ground, profiles, lambda share: progress.show(f"Judging the ground: {share:.0%}")
    )
    network.notes = notes
    progress.clear()
    if area := (rough_area(network) & network.surface).area:
        warn(f"{dem.file} rules out {area:.1f} m² of the roads, as too rough or not mapped.")
    return network
