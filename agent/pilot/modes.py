"""The state machine: the only code that lets a machine move.

idle ──start──> driving ──finish──> idle
                 │   ^
    stop or fault│   │resume
                 v   │
             stopping ──at rest──> stopped ──cancel──> idle
"""

from msgspec import Struct

from agent.pilot.faults import FAULTS, Findings, report, with_effect
from agent.pilot.status import FaultReport, Mode
from agent.pilot.tick import Event

QUIET_TIME = 2.0  # s that a fault must stay away before its return is announced again
LONGEST_SETTLING = 3.0  # s after it should be at rest; then the operator may cancel, or try again


class Supervisor(Struct):
    mode: Mode = "idle"
    engaged: bool = False  # kept at rest, so that the base holds the machine on a slope
    reason: str = ""
    latched: Findings = {}  # the faults that stopped the machine; the first is the reason
    held: bool = False  # by a person or a restart: only `resume` will do
    active: Findings = {}
    announced: dict[str, float] = {}  # when each announced fault was last seen
    clear_since: float | None = None
    due_at_rest: float | None = None  # since when the model of the drive has stood still
    halts: int = 0  # safety stops so far
    events: list[Event] = []

    @property
    def halting(self) -> bool:
        """Zero speed now, rather than a controlled stop."""
        return bool(self.latched) or self.mode in ("idle", "stopped")

    @property
    def blind(self) -> bool:
        """The pose or the steering is in doubt."""
        return any(FAULTS[name].blind for name in self.latched)

    def drive(self, message: str) -> None:
        self.mode, self.engaged, self.due_at_rest = "driving", True, None
        self.reason, self.latched, self.held = "", {}, False
        self.events.append(Event("info", "driving", message))

    def hold(self, reason: str) -> None:
        """A stop that is no fault."""
        self.held = True
        if self.mode in ("idle", "driving"):
            self.mode, self.reason = "stopping" if self.mode == "driving" else "stopped", reason
            self.events.append(Event("info", "stop", reason))

    def finish(self, message: str, engaged: bool) -> None:
        self.mode, self.engaged = "idle", engaged
        self.reason, self.latched, self.held = "", {}, False
        self.events.append(Event("info", "idle", message))

    def judge(self, now: float, findings: Findings, braked: bool, at_rest: bool) -> None:
        """`braked` is by the model of the drive, `at_rest` by the wheels."""
        self.active = findings
        self._announce(now)
        stops = with_effect(findings, "stop")
        if stops and self.mode in ("driving", "stopping"):
            if not self.latched:
                self.reason = report(*next(iter(stops.items()))).message
                self.halts += 1
                self.events.append(Event("error", "safety_stop", self.reason))
            self.mode = "stopping"
            self.latched = self.latched | stops | self.latched  # in order, with first details
        elif self.mode == "stopped" and not all(FAULTS[name].of_fix for name in stops):
            self.held = True  # whatever happened while it waited, a person must look at it
        if "base_manual" in findings:
            self.engaged, self.held = False, self.mode != "idle"
        self.due_at_rest = (self.due_at_rest or now) if braked else None
        overdue = self.due_at_rest is not None and now - self.due_at_rest > LONGEST_SETTLING
        if self.mode == "stopping" and braked and (at_rest or overdue or self.blind):
            self.mode = "stopped"
        if stops or "gnss_gap" in findings:
            self.clear_since = None
        elif self.clear_since is None:
            self.clear_since = now

    def only_waits_for_fix(self, now: float, steady_time: float) -> bool:
        """Stopped by nothing but the fix, which has now been good for this long."""
        return (
            self.mode == "stopped"
            and not self.held
            and bool(self.latched)
            and all(FAULTS[name].of_fix for name in self.latched)
            and self.clear_since is not None
            and now - self.clear_since >= steady_time
        )

    def reports(self) -> tuple[FaultReport, ...]:
        faults = self.latched | self.active
        return tuple(report(name, detail, name in self.active) for name, detail in faults.items())

    def take_events(self) -> tuple[Event, ...]:
        events, self.events = tuple(self.events), []
        return events

    def _announce(self, now: float) -> None:
        for name, detail in self.active.items():
            if name not in self.announced:
                self.events.append(Event("warning", name, report(name, detail).message))
            self.announced[name] = now
        for name, seen_at in list(self.announced.items()):
            if now - seen_at > QUIET_TIME:
                del self.announced[name]
                self.events.append(Event("info", "fault_cleared", name))
