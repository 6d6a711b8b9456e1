"""The command centre's dispatcher: reports in, orders out. It does no IO and reads no clock.

Whoever runs it saves the ledger before carrying out a step's orders, and asks for the next reports
only afterwards.
"""

from collections.abc import Mapping
from math import inf

from msgspec.structs import replace

from agent.schema.sweep import MAX_PLACED_OBSTACLES
from agent.schema.vehicles import Obstacle
from agent.terrain.map.elevation_map import crop_elevation
from tools.fleet.centre import messages
from tools.fleet.centre.fleet_status import BY_OPERATOR, FleetStatus
from tools.fleet.centre.jobs import SweepSettings, assignment_of, job_of
from tools.fleet.centre.ledger import Assignment, Ledger
from tools.fleet.centre.messages import Dispatch, FleetOrder, ObstacleUpdate, PolledStatus
from tools.fleet.centre.progress import AssignmentMonitor, call_off
from tools.fleet.centre.sightings import Sighting, SightingReader
from tools.planning.allocation.allocator import Allocator
from tools.planning.allocation.echelon import check_fleet
from tools.planning.allocation.geometry import Shape, buffered, disc, overlap, point, union
from tools.planning.allocation.leftovers import leftovers
from tools.planning.allocation.network import RoadNetwork
from tools.planning.allocation.records import (
    AllocatedTask,
    AllocationState,
    FailedPass,
    Leftover,
    Plough,
)

READY_TIMEOUT_S = 20.0  # that new tasks wait for a robot that is about to be ready
FINISH_TIMEOUT_S = 60.0  # that the end waits for one
MAX_FAILURES = 4
MIN_GAIN_SHARE = 0.3  # the share of a pass's gain below which it counts as a setback
MAX_SEEN_OBSTACLES = 256  # that are planned round; the ploughs find any others again
_SEEN_FROM_M = 15.0  # outside a task's area, within which its team may find an obstacle gone
_OUT_OF_SIGHT_M = 30.0  # from the roads, at which a moving obstacle is forgotten


class Dispatcher:
    def __init__(self, network: RoadNetwork, ledger: Ledger, settings: SweepSettings) -> None:
        """`ledger.robots` is the fleet. Raises UserError if one of it has no blade."""
        self.network, self.ledger, self.settings = network, ledger, settings
        self.vehicles = {name: entry.build for name, entry in ledger.robots.items()}
        check_fleet(self.vehicles, settings.overlap_m)
        self.notices = messages.NoticeQueue()
        self.fleet = FleetStatus(ledger, network.ground, self.notices)
        self.finished = False  # nothing more can be done as things stand
        self.dispatched = 0  # tasks, since this start
        self.moving: dict[str, tuple[float, Obstacle]] = {}  # with when each was there
        self._allocator = Allocator(network, [*self.vehicles.values()], *settings)
        self._swept = union(strip.shape for strip in ledger.swept)
        self._monitors = {
            task.job_id: AssignmentMonitor(unsent={*ledger.obstacles}) for task in ledger.tasks
        }
        self._unfit_since: dict[str, float] = {}
        self._planned_for: object = None
        self._sightings = SightingReader()
        ledger.closed = [name for name in ledger.closed if name in network.roads]

    def step(self, now: float, reports: Mapping[str, PolledStatus]) -> list[FleetOrder]:
        """Supervise the tasks under way, allocate new ones, and return the orders to send.

        `now` is in seconds since the start. `reports` lacks the robots that did not answer.
        """
        elapsed, self.notices.now = now - self.notices.now, now
        self.fleet.update(reports)
        self._forget_passed()
        for sighting in self._sightings.news(self.fleet):
            self._learn(sighting)
        orders: list[FleetOrder] = []
        for task in list(self.ledger.tasks):
            orders += self._supervise(task, elapsed)
        orders += [messages.Withdraw(name) for name in self._strays()]
        orders += self._plan()
        return [*orders, *filter(None, map(self._obstacle_update, self.ledger.tasks))]

    def withdrawn(self, name: str) -> None:
        entry = self.ledger.robots[name]
        entry.halts = (entry.halts or 0) + 1

    def refused(self, job_id: str, name: str, why: str) -> None:
        for task in self.ledger.tasks:
            if task.job_id == job_id:
                call_off(task, f"{name} did not take the job: {why}", self.notices, at_fault=True)

    def update_failed(self, update: ObstacleUpdate) -> None:
        if monitor := self._monitors.get(update.job_id):
            monitor.unsent |= {each.id for each in update.obstacles}
            message = f"{', '.join(update.names)} could not be told of an obstacle."
            self.notices.remind("silent", update.job_id, message)

    def close(self, road: str) -> None:
        if road not in self.ledger.closed:
            self.ledger.closed.append(road)
        barred = self.network.barred(road, self.ledger.closed)
        for task in self.ledger.tasks:
            if overlap(task.ground, barred):
                call_off(task, f"{road} is closed", self.notices)

    def reopen(self, road: str) -> None:
        self.ledger.closed = [name for name in self.ledger.closed if name != road]
        self.clear_setbacks()

    def place_obstacle(self, obstacle: Obstacle) -> None:
        """Add an obstacle, or move the one of that id. A radius of zero removes it."""
        self.moving.pop(obstacle.id, None)
        if self.ledger.obstacles.pop(obstacle.id, None):
            self.clear_setbacks()
        if obstacle.radius_m and obstacle.moves:
            self.moving[obstacle.id] = (self.notices.now, obstacle)
        elif obstacle.radius_m:
            self.ledger.obstacles[obstacle.id] = obstacle
        for monitor in self._monitors.values():
            monitor.unsent.add(obstacle.id)

    def clear_setbacks(self) -> None:
        """Forget the failed passes, as something has gone that may have been their cause."""
        self.ledger.setbacks = []
        for entry in self.ledger.robots.values():
            entry.errands = 0

    def swept(self) -> Shape:
        """Return the swept ground, with what the tasks under way have reported so far."""
        under_way = (strip.shape for task in self.ledger.tasks for strip in task.strips())
        return union([self._swept, *under_way])

    def leftovers(self) -> list[Leftover]:
        return leftovers(self._allocator, replace(self._scene(), swept=self.swept()))

    def _learn(self, sighting: Sighting) -> None:
        """Keep what a plough has seen standing, forget what has gone, and tell the operator."""
        robot, job_id, obstacle = sighting
        name, obstacles, notices = obstacle.id, self.ledger.obstacles, self.notices
        known, place = name in obstacles, complex(obstacle.east, obstacle.north)
        if obstacle.radius_m and not obstacle.moves:
            if not known and sum(each.seen for each in obstacles.values()) >= MAX_SEEN_OBSTACLES:
                return
            obstacles[name] = obstacle
            if not known:
                notices.say("seen", f"{robot} sees {name} at {self.network.where(place)}.")
        elif known:
            self.place_obstacle(replace(obstacle, radius_m=0.0))
            notices.say("gone", f"{robot} sees that {name} has gone.")
        elif obstacle.radius_m:
            where = self.network.where(place)
            notices.remind("seen", job_id, f"{robot} sees something moving at {where}.")
        for other, monitor in self._monitors.items():
            if other == job_id:  # its own team knows, and may know better by now
                monitor.unsent.discard(name)
            elif name in obstacles:
                monitor.unsent.add(name)

    def _supervise(self, task: Assignment, elapsed: float) -> list[FleetOrder]:
        fleet, monitor = self.fleet, self._monitors[task.job_id]
        driving, braking, held, unknown = [], [], [], []
        for name, share in task.shares.items():
            entry, status = self.ledger.robots[name], fleet.statuses.get(name)
            if status is None or name not in fleet.fresh:
                unknown += [name] * (not (share.finished or entry.seen_standing or entry.removed))
            elif status.job and status.job.id == task.job_id:
                if report := status.sweep:
                    share.swept = task.stretches(report)
                share.finished = status.job.finished
                driving += [name] * (status.mode == "driving")
                braking += [name] * (status.mode == "stopping")
                held += [name] * (status.mode == "stopped" and entry.out == BY_OPERATOR)
            elif not (share.finished or entry.out or monitor.age_s):
                call_off(task, f"{name} does not have the job", self.notices)
        if not (driving or braking or unknown or (held and not task.ending)):
            self._conclude(task)
        elif task.ending:
            return [messages.Withdraw(name) for name in driving]
        elif held:
            monitor.no_way_since_s = inf
            message = f"{task.title}: held until you resume or cancel {', '.join(held)}."
            self.notices.remind("waiting", task.job_id, message)
        elif driving:
            monitor.update(task, [fleet.statuses[name] for name in driving], elapsed, self.notices)
        return []

    def _conclude(self, task: Assignment) -> None:
        ledger, before = self.ledger, self._swept
        ledger.tasks.remove(task)
        del self._monitors[task.job_id]
        ledger.swept += task.strips()
        self._swept = union([before, *(strip.shape for strip in task.strips())])
        gain = (self._swept.difference(before) & self.network.surface).area
        productive = task.strip is not None and gain >= MIN_GAIN_SHARE * task.gain_m2
        finished = [name for name, share in task.shares.items() if share.finished]
        if task.strip and not productive and (task.at_fault or finished):
            why = task.ending or "the blades could not keep to their lines"
            failed = FailedPass(task.strip.axis, task.strip.width_m, (*task.shares,), why)
            ledger.setbacks.append(failed)
        for name in task.shares:
            entry = ledger.robots[name]
            entry.errands += task.strip is None
            alone = task.at_fault and len(task.shares) == 1
            entry.failures = 0 if name in finished or productive else entry.failures + alone
            if entry.failures >= MAX_FAILURES:
                self.fleet.take_out(name, f"{entry.failures} tasks in a row failed: {task.ending}")
        for entry in ledger.robots.values() if productive else ():
            entry.errands = 0
        if finished:
            swept = f", {gain:.0f} m² cleared" if task.strip else ""
            self.notices.say("finished", f"{task.title}: done{swept}.")

    def _strays(self) -> list[str]:
        """Return the robots resumed on a job that is over, whose ground may be another team's."""
        busy = self._busy()
        return [
            name
            for name, status in self.fleet.statuses.items()
            if name in self.fleet.fresh and name not in busy
            if status.mode == "driving" and self.fleet.is_ours(status)
        ]

    def _busy(self) -> dict[str, Assignment]:
        return {name: task for task in self.ledger.tasks for name in task.shares}

    def _plan(self) -> list[FleetOrder]:
        waited = self._readiness_wait_s()
        lost = [n for n, each in self.ledger.robots.items() if not (each.place or each.removed)]
        # A robot that does not know where it is may stand anywhere.
        orders = [] if lost or waited < READY_TIMEOUT_S else self._allocate()
        self.finished = not self.ledger.tasks and waited >= FINISH_TIMEOUT_S
        return orders

    def _readiness_wait_s(self) -> float:
        """Return how long it has waited for the last robot that may yet be ready by itself."""
        now, busy, since = self.notices.now, self._busy(), {}
        for name, entry in self.ledger.robots.items():
            settled = name in busy or entry.out or entry.removed or entry.seen_standing
            if not settled and (why := self.fleet.unavailable_reason(name)):
                since[name] = self._unfit_since.get(name, now)
                if now - since[name] >= 5.0 and name in self.fleet.fresh:
                    self.notices.remind("not_ready", name, f"{name} is not ready: {why}")
        self._unfit_since = since
        return now - max(since.values(), default=-inf)

    def _allocate(self) -> list[FleetOrder]:
        ledger, busy = self.ledger, self._busy()
        standing = [(name, each) for name, each in ledger.robots.items() if name not in busy]
        reason = self.fleet.unavailable_reason
        outlook = (
            [(name, reason(name), each.removed, _roughly(each.place)) for name, each in standing],
            [entry.out for entry in ledger.robots.values()],
            (ledger.jobs, len(ledger.tasks), len(ledger.setbacks)),
            (*ledger.closed, *ledger.obstacles.values()),
        )
        if outlook == self._planned_for:
            return []
        self._planned_for = outlook
        return [self._dispatch(task) for task in self._allocator.allocate(self._scene())]

    def _scene(self) -> AllocationState:
        ledger, fleet, busy, ploughs = self.ledger, self.fleet, self._busy(), []
        blocks = [
            (each.id, disc(complex(each.east, each.north), each.radius_m))
            for each in ledger.obstacles.values()
        ]
        for name, entry in ledger.robots.items():
            plough, task = entry.plough(name), busy.get(name)
            if plough is None or entry.removed:
                continue
            if entry.out or (fleet.silent_s(name) if task else fleet.unavailable_reason(name)):
                blocks.append((name, buffered(plough.outline, entry.doubt_m)))
            elif task:
                east, north, heading = task.shares[name].end
                left = self._remaining_s(task)
                ploughs.append(Plough(name, entry.build, complex(east, north), heading, left))
            else:
                ploughs.append(plough)
        return AllocationState(
            ploughs=tuple(ploughs),
            swept=self._swept,
            blocks=tuple(blocks),
            closed=frozenset(ledger.closed),
            held=tuple((task.ground, self._remaining_s(task)) for task in ledger.tasks),
            promised=union(each.shape for task in ledger.tasks for each in task.strips(True)),
            setbacks=tuple(ledger.setbacks),
            errands={name: entry.errands for name, entry in ledger.robots.items()},
        )

    def _remaining_s(self, task: Assignment) -> float:
        return max(task.duration_s - self._monitors[task.job_id].age_s, 1.0)

    def _dispatch(self, task: AllocatedTask) -> Dispatch:
        ledger = self.ledger
        ledger.jobs, self.dispatched = ledger.jobs + 1, self.dispatched + 1
        job_id = f"{ledger.run}-{ledger.jobs}"
        ledger.tasks.append(assignment_of(task, job_id, self.vehicles, self.settings))
        # The area leaves them out, but only a team that knows of them can find them gone.
        seen = {name for name, each in ledger.obstacles.items() if each.seen}
        self._monitors[job_id] = AssignmentMonitor(unsent={*self.moving, *seen})
        self.notices.say("started", f"{ledger.tasks[-1].title}.")
        job = job_of(task, job_id, ledger.origin, self.vehicles, self.settings)
        located = [n for n, each in ledger.robots.items() if each.seen_standing or each.removed]
        ground = self.network.elevation and crop_elevation(self.network.elevation, task.area)
        job = replace(job, located=tuple(located), ground=ground)
        if reserved := [name for name in self.fleet.reserved() if name not in task.members]:
            job = replace(job, reserved=tuple(reserved))
        return Dispatch(job, {name: ledger.robots[name].halts or 0 for name in task.members})

    def _obstacle_update(self, task: Assignment) -> ObstacleUpdate | None:
        monitor = self._monitors[task.job_id]
        monitor.unsent -= {name for name in monitor.unsent if self._out_of_view(name, task)}
        unsent = sorted(monitor.unsent, key=lambda name: (self._obstacle(name).seen, name))
        unsent = unsent[:MAX_PLACED_OBSTACLES]
        monitor.unsent -= set(unsent)
        names = tuple(name for name, share in task.shares.items() if not share.finished)
        if not (unsent and names) or task.ending:
            return None
        return ObstacleUpdate(names, task.job_id, tuple(map(self._obstacle, unsent)))

    def _out_of_view(self, name: str, task: Assignment) -> bool:
        """Return whether this is a seen obstacle that is too far from a task to matter to it."""
        obstacle = self.ledger.obstacles.get(name)
        if obstacle is None or not obstacle.seen:
            return False
        return task.ground.distance(point(complex(obstacle.east, obstacle.north))) > _SEEN_FROM_M

    def _obstacle(self, name: str) -> Obstacle:
        """Return the obstacle, moved on to the present."""
        if name not in self.moving:
            return self.ledger.obstacles.get(name, Obstacle(name, 0.0, 0.0, 0.0))
        since, obstacle = self.moving[name]
        gone_s = self.notices.now - since
        east = obstacle.east + gone_s * obstacle.east_m_s
        return replace(obstacle, east=east, north=obstacle.north + gone_s * obstacle.north_m_s)

    def _forget_passed(self) -> None:
        for name, (_, first) in list(self.moving.items()):
            then, now = (
                self.network.ground.distance(point(complex(each.east, each.north)))
                for each in (first, self._obstacle(name))
            )
            if now > then + first.radius_m + _OUT_OF_SIGHT_M:
                self.place_obstacle(replace(first, radius_m=0.0))


def _roughly(place: tuple[float, float] | None) -> tuple[int, int] | None:
    return place and (round(place[0]), round(place[1]))
