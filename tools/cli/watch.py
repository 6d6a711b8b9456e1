"""`fieldflock watch`."""

import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from math import inf

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from agent.link.endpoints import DEFAULT_ENDPOINT
from agent.link.messages import StatusReply
from agent.pilot.team.roster import LINK_TIMEOUT
from profiles.errors import UserError
from tools.cli.attending import terminating_as_interrupt
from tools.cli.link_options import KeysOption, RobotsOption
from tools.cli.options import DurationOption, check_duration
from tools.cli.status import FIX_NAMES, peer_problems
from tools.cli.terminal import plain
from tools.client import KeyRefusedError, RefusedError, Robot

POLL_S = 0.25
SILENT_S = 1.5  # an answer older than this is no longer shown as the present
PRINT_EVERY_S = 1.0  # where the output is not a terminal

_COLUMNS = ("Robot", "State", "Fix", "m/s", "Off line", "Job")
_TEAM_COLUMNS = ("Peers", "Team", "Off gap")  # only where a robot has peers
_STYLES = {"driving": "green", "stopping": "yellow", "stopped": "yellow", "not ready": "yellow"}
_ALARM = "bold red"


def command(
    endpoints: RobotsOption = None,
    keys: KeysOption = None,
    duration: DurationOption = None,
) -> None:
    """Show one or more robots live. This never commands them."""
    check_duration(duration)
    labels = dict.fromkeys(endpoints or [DEFAULT_ENDPOINT])
    lookouts = [Lookout(label, Robot(label, keys=keys)) for label in labels]
    ending = threading.Event()
    for lookout in lookouts:
        threading.Thread(target=lookout.keep_asking, args=(ending,), daemon=True).start()
    try:
        with terminating_as_interrupt(), suppress(KeyboardInterrupt):
            _show(lookouts, time.monotonic() + (duration or inf))
    finally:
        ending.set()


class Lookout:
    """Asks one robot from a thread of its own, so that a silent one holds up no other."""

    def __init__(self, label: str, robot: Robot) -> None:
        self.label = label
        self._robot = robot
        self.heard: tuple[float, StatusReply | None] = (time.monotonic(), None)
        self.error: UserError | None = None

    def keep_asking(self, ending: threading.Event) -> None:
        with self._robot:
            while not ending.is_set():
                self.ask()
                ending.wait(1.0 if self.error else POLL_S)

    def ask(self) -> None:
        asked = time.monotonic()  # an answer is as old as its question
        try:
            self.heard, self.error = (asked, self._robot.status()), None
        except UserError as error:
            self.error = error


def _show(lookouts: list[Lookout], end: float) -> None:
    console = Console(highlight=False)
    if not console.is_terminal or console.is_dumb_terminal:
        while (left := end - time.monotonic()) > 0:
            time.sleep(min(PRINT_EVERY_S, left))
            console.print(view(lookouts, time.monotonic()), "")
        return
    with Live(console=console, auto_refresh=False, screen=True) as live:
        while time.monotonic() < end:
            live.update(view(lookouts, time.monotonic()), refresh=True)
            time.sleep(POLL_S)


def view(lookouts: list[Lookout], now: float) -> Group:
    table = Table(box=None, pad_edge=False, header_style="bold")
    teamed = any((reply := each.heard[1]) and reply.daemon.peer_links for each in lookouts)
    for title in (*_COLUMNS[:-1], *(_TEAM_COLUMNS if teamed else ()), _COLUMNS[-1]):
        table.add_column(
            title,
            justify="right" if title in ("m/s", "Off line", "Off gap") else "left",
            no_wrap=title != "Job",
            overflow="fold",
        )
    notes = Table.grid(padding=(0, 2))
    notes.add_column(no_wrap=True)
    notes.add_column(overflow="fold")
    for lookout in lookouts:
        (when, reply), error = lookout.heard, lookout.error
        name = reply.status.name[:32] if reply else lookout.label
        if reply and sum(_name(other) == reply.status.name for other in lookouts) > 1:
            name = f"{name} ({lookout.label})"
        if reply and not error and now - when <= SILENT_S:
            cells, remarks = _cells(reply), list(_remarks(reply))
            if teamed:
                cells[4:4] = _team_cells(reply)
            style = _STYLES.get(cells[0], "")
        elif not error and now - when <= SILENT_S:
            cells, remarks, style = ["calling"], [], "dim"
        else:
            refused = isinstance(error, KeyRefusedError | RefusedError)
            cells, style = ["REFUSED" if refused else f"SILENT {now - when:.0f} s"], _ALARM
            remarks = [str(error)] if error else []
            if reply:
                remarks.insert(0, f"When last heard it was {_cells(reply)[0]}.")
        table.add_row(
            Text(plain(name), style), Text(cells[0], style), *map(Text, map(plain, cells[1:]))
        )
        for remark in remarks:
            notes.add_row(Text(plain(name), style), Text(plain(remark)))
    # The clock shows that the view itself is alive.
    return Group(Text(time.strftime("%H:%M:%S"), "dim"), table, Text(), notes)


def _name(lookout: Lookout) -> str:
    reply = lookout.heard[1]
    return reply.status.name if reply else ""


def _cells(reply: StatusReply) -> list[str]:
    status, job = reply.status, reply.status.job
    state: str = status.mode
    if state == "idle":
        state = "ready" if status.ready else "not ready"
    fix = "none"
    if gnss := status.gnss:
        fix = FIX_NAMES.get(gnss.fix, gnss.fix) if gnss.age_s < 1 else f"{gnss.age_s:.0f} s old"
    cells = [state, fix, f"{status.pose.speed_m_s:z.2f}" if status.pose else ""]
    if job and job.finished:
        cells += ["", f"finished {job.name}"]
    elif job:
        side = "L" if job.lateral_error_m >= 0 else "R"
        error = f"{100 * abs(job.lateral_error_m):.0f} cm {side}"
        driven = f"{job.driven_m:.0f}/{job.length_m:.0f} m " if job.length_m else ""
        crowded = driven and status.team  # a team's columns leave no room for the name
        cells += [error, driven.strip() if crowded else f"{driven}{job.name}"]
    else:
        cells += ["", ""]
    return cells


def _team_cells(reply: StatusReply) -> list[str]:
    status, team = reply.status, reply.status.team
    heard = sum(peer.age_s < LINK_TIMEOUT for peer in status.peers)
    peers = f"{heard}/{len(reply.daemon.peer_links)}"
    if team is None or status.mode == "idle":
        return [peers, "", ""]
    if team.leader == status.name:
        return [peers, "leads", ""]
    return [peers, f"{team.leader[:32]} {-team.gap_m:z.0f} m", f"{100 * team.gap_error_m:+z.0f} cm"]


def _remarks(reply: StatusReply) -> Iterator[str]:
    status = reply.status
    at_rest = status.mode in ("idle", "stopped")
    sentences = [status.stop_reason, *(status.not_ready if at_rest else ())]
    sentences += [fault.message for fault in status.faults if fault.active]
    yield from filter(None, dict.fromkeys([*sentences, *reply.daemon.warnings]))
    yield from peer_problems(reply)
    if reply.daemon.late_ticks:
        yield f"Late ticks since its start: {reply.daemon.late_ticks}."
