"""Draws a run of the fleet campaign from its seed: a layout, a link, faults and orders.

What no right of way could prevent is not drawn: a failing drive or steering, a new job or a restart
while the position is false, a driver who sets off unheard or beside a moving machine, and two
robots that have never heard each other.
"""

from collections.abc import Sequence
from random import Random

from msgspec.structs import replace

from tools.sim.models.fault_injection import INJECTIONS, REAR_AXLE_INJECTIONS, TRAILER_INJECTIONS
from tools.sim.models.wear import draw_reception, draw_wear
from tools.sim.models.wlan import GOOD_LINK, POOR_LINK, LinkModel
from tools.sim.scenarios.fleet.layouts import LAYOUTS, Site, weighted
from tools.sim.scenarios.fleet.plan import FleetPlan, Incident, IncidentKind, Participant

_LATEST_INCIDENT_S = 13.0
_HEALING_DELAY_S = 1.0  # after the last incident
_WORN_EVERY = 4  # seeds. Wear has its own random stream, and changes nothing else that is drawn
_LINKS = (
    *[GOOD_LINK] * 4,
    *[POOR_LINK] * 4,
    LinkModel(loss=0.5, delay_s=0.05, jitter_s=0.04, duplicates=0.1),
    LinkModel(loss=0.3, delay_s=0.7, jitter_s=0.6, duplicates=0.3),
)
_EPISODES = {"cut": 7, "unheard": 2, "restart": 4, "fault": 5, "order": 6}
# Of the sensors and the computer. No right of way helps against a drive or a steering that fails.
_NOT_DRAWN = ("lidar_stale", *REAR_AXLE_INJECTIONS)
_FAULTS = (
    *(name for name, each in INJECTIONS.items() if each.sensor and name not in _NOT_DRAWN),
    *("rtk_lost", "rtk_lost", "gnss_stale", "base_fault", "tick_late"),
)


def draw_plan(seed: int) -> FleetPlan:
    random = Random(f"fleet {seed}")
    layout = weighted(random, {name: weight for name, (weight, _) in LAYOUTS.items()})
    site = Site(random)
    site.fill(layout)
    script = _Script(Random(f"fleet {seed} incidents"), site.participants)
    link = script.random.choice(_LINKS)
    script.add_typical(layout)
    for _ in range(script.random.choice((0, 1, 1, 2, 2, 3))):
        script.add_any()
    ends = [each.at_s + each.lasts_s for each in script.incidents]
    ends += [each.starts_at_s for each in site.participants]
    participants = tuple(site.participants)
    if seed % _WORN_EVERY == 1:
        wear = Random(f"fleet {seed} wear")
        participants = tuple(_worn(wear, each, script.incidents) for each in participants)
        errors = (each.spec.scenario.model_errors for each in participants)
        ends += [spell.end_s for each in errors for spell in each.reception]
    return FleetPlan(
        seed=seed,
        layout=layout,
        participants=participants,
        link=link,
        incidents=tuple(sorted(script.incidents, key=lambda each: each.at_s)),
        heals_at_s=max(*ends, 0.0 if link == GOOD_LINK else _LATEST_INCIDENT_S) + _HEALING_DELAY_S,
    )


def _worn(random: Random, machine: Participant, incidents: Sequence[Incident]) -> Participant:
    """Return the machine with wear. One that follows a path may also meet poor reception."""
    scenario = machine.spec.scenario
    errors = draw_wear(random, scenario.model_errors)
    if machine.has_driver:  # who makes up for the drive without thinking
        errors = replace(errors, drive_dead_zone_m_s=0.0, drive_bite_s=0.0)
    # Poor reception could hide a fault of the receiver, which the oracle expects to be seen.
    struck = any(each.robot == machine.name and each.kind == "fault" for each in incidents)
    if machine.role == "path" and not struck and random.random() < 0.5:
        spells = draw_reception(random, random.uniform(5, _LATEST_INCIDENT_S))
        errors = replace(errors, reception=spells)
    spec = replace(machine.spec, scenario=replace(scenario, model_errors=errors))
    return replace(machine, spec=spec, worn=True)


class _Script:
    """The incidents of a run, as they are added. One often brings others with it."""

    def __init__(self, random: Random, participants: Sequence[Participant]) -> None:
        self.random, self._participants = random, participants
        self.incidents: list[Incident] = []

    def add_typical(self, layout: str) -> None:
        """Add what is most dangerous in this layout, in some of its runs."""
        random, (first, second, *_) = self.random, self._participants
        at_s, chance = random.uniform(4, 9), random.random()
        if layout == "shared" and chance < 0.25:
            self._restart(second, at_s, without_fix=True)
        elif layout == "shared" and chance < 0.55:
            self._order("stop", second, at_s - 3.5)
            self.incidents.append(Incident(at_s - 3, "cut", second.name, random.uniform(12, 16)))
            self._interrupt(first, at_s)
        elif layout == "shared" and chance < 0.7:
            self._unheard(first, second)
        elif layout == "driven" and chance < 0.5:
            lost = Incident(0.0, "fault", second.name, random.uniform(10, 20), "rtk_lost")
            self.incidents.append(lost)
        elif layout in ("crossing", "merging", "oncoming") and chance < 0.3:
            self.incidents.append(Incident(at_s / 3, "cut", lasts_s=random.uniform(6, 14)))
        elif layout in ("trail", "formation") and chance < 0.5:
            self._order("stop", first, at_s + 2, whole_team=True)

    def add_any(self) -> None:
        random, (one, other) = self.random, self.random.sample(self._participants, 2)
        at_s = random.uniform(0, _LATEST_INCIDENT_S)
        match weighted(random, _EPISODES):
            case "cut":
                self._cut(one, other, at_s * random.choice((0, 0.5, 0.5, 1)))
            case "unheard":
                self._unheard(one, other)
            case "restart":
                self._restart(one, at_s, without_fix=random.random() < 0.4)
            case "fault":
                self._fault(one, at_s)
            case _:
                self._any_order(one, at_s)

    def _cut(self, one: Participant, other: Participant, at_s: float) -> None:
        random, lasts_s = (
            self.random,
            self.random.choice((2, 6, 14)) * self.random.uniform(0.4, 1.1),
        )
        sender, receiver = random.choice((("", ""), (one.name, ""), (one.name, other.name)))
        self.incidents.append(Incident(at_s, "cut", sender, lasts_s, receiver))
        within_s, robot = at_s + random.uniform(0, lasts_s), random.choice((one, other))
        match random.randrange(6):
            case 0:
                self._interrupt(robot, within_s)
            case 1:
                self._any_order(robot, within_s)
            case 2:
                self._restart(robot, within_s, without_fix=False)

    def _unheard(self, sender: Participant, receiver: Participant) -> None:
        """Add a link that is one-way from power-on. Two robots must not both be deaf."""
        if not any(each.kind == "unheard" for each in self.incidents):
            lasts_s = self.random.uniform(6, 16)
            self.incidents.append(Incident(0.0, "unheard", sender.name, lasts_s, receiver.name))

    def _interrupt(self, robot: Participant, at_s: float) -> None:
        """Add a short stop, by old corrections if the robot then resumes by itself."""
        if robot.profile.safety.resume_after_steady_fix:
            self.incidents.append(Incident(at_s, "fault", robot.name, 3.25, "corrections_old"))
        else:
            self._order("stop", robot, at_s)
            self._order("resume", robot, at_s + self.random.uniform(2, 4))

    def _restart(self, robot: Participant, at_s: float, without_fix: bool) -> None:
        random, down_s = self.random, self.random.choice((0.0, self.random.uniform(0.5, 4)))
        self.incidents.append(Incident(at_s, "restart", robot.name, down_s))
        if without_fix:
            fault, lasts_s = random.choice(("gnss_stale", "rtk_lost")), random.uniform(5, 10)
            self.incidents.append(Incident(at_s, "fault", robot.name, down_s + lasts_s, fault))
        else:
            self._perhaps("resume", robot, at_s + down_s + 1)

    def _fault(self, robot: Participant, at_s: float) -> None:
        names = [n for n in _FAULTS if robot.profile.trailer or n not in TRAILER_INJECTIONS]
        name = self.random.choice(names)
        lasts_s = min(
            self.random.choice((1, 6)) * self.random.uniform(0.2, 1), INJECTIONS[name].lasts_s
        )
        self.incidents.append(Incident(at_s, "fault", robot.name, lasts_s, name))
        self._perhaps("resume", robot, at_s + lasts_s)

    def _any_order(self, robot: Participant, at_s: float) -> None:
        kinds: tuple[IncidentKind, ...] = "stop", "stop", "resume", "cancel", "new_job", "new_job"
        kind, whole_team = self.random.choice(kinds), self.random.random() < 0.5
        self._order(kind, robot, at_s, whole_team)
        if kind == "stop":
            self._perhaps("resume", robot, at_s, whole_team)
        elif kind == "cancel":
            self._perhaps("new_job", robot, at_s)

    def _perhaps(
        self, kind: IncidentKind, robot: Participant, after_s: float, whole_team: bool = True
    ) -> None:
        if self.random.random() < 0.6:
            self._order(kind, robot, after_s + self.random.uniform(0.2, 4), whole_team)

    def _order(
        self, kind: IncidentKind, robot: Participant, at_s: float, whole_team: bool = False
    ) -> None:
        """Add an order. A team gets a new job as a whole, and a lone robot may get another line."""
        new = kind == "new_job"
        offset_m = self.random.choice((-1.0, 0.0, 1.0)) if new and not robot.leader else 0.0
        whole_team = bool(robot.leader) and (whole_team or new)
        self.incidents.append(
            Incident(at_s, kind, robot.name, whole_team=whole_team, offset_m=offset_m)
        )
