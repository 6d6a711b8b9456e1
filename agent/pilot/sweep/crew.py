"""Who is at work in a sweeping team, and who hosts its virtual leader.

Each host has a term, one more than the last. The higher term wins, and then the earlier member.
A host keeps the leader still until all of its crew name it, so two can never both be followed.

A member that is not heard may be dead, or only cut off. So everyone halts, and after a while one
side at most goes on: that with more than half of the crew, or with half of it but not the host.
The others make a safety stop, and stand where they were last heard.
"""

from math import inf
from typing import Literal, NamedTuple

from msgspec import Struct

from agent.geometry.geodesy import convergence, to_plane
from agent.geometry.route import Origin
from agent.pilot.faults import Findings
from agent.pilot.orders import SweepJob
from agent.pilot.situation import Situation
from agent.pilot.sweep.words import Lead, Word
from agent.pilot.team.membership import absence
from agent.pilot.team.messages import Footing
from agent.planning.horizon.team import Pose

GIVEN_UP_AFTER = 4.0  # s of silence; those cut off have been braking for 2.5 s by then

# absent: it has not had the job yet. out: it made a safety stop, or has dropped the job.
Standing = Literal["absent", "fit", "paused", "silent", "out"]


class Teammate(NamedTuple):
    """This robot is one too."""

    name: str
    standing: Standing
    word: Word | None = None
    pose: Pose | None = None
    speed: float = 0.0
    age: float = inf


def place_of(footing: Footing, origin: Origin) -> Pose:
    east, north = to_plane(origin, footing.lat, footing.lon)
    return east, north, (footing.yaw or 0.0) + convergence(origin, footing.lat, footing.lon)


class Crew(Struct):
    me: int
    term: int = 0
    host: int = 0
    lead: Lead | None = None
    lead_at: float = 0.0  # when that was true, on this robot's clock
    joined: list[int] = []  # have been heard with this job
    lost: list[int] = []  # whose silence stopped this robot
    excused: list[int] = []  # of those, the ones that the operator resumed it without

    @property
    def hosting(self) -> bool:
        return self.lead is not None and self.host == self.me

    def excuse(self, job: SweepJob, at: Situation) -> None:
        unheard = [index for index in self.lost if job.members[index].name not in at.contacts]
        self.lost, self.excused = [], sorted({*self.excused, *unheard})

    def muster(self, job: SweepJob, own: Word, at: Situation) -> list[Teammate]:
        """In the job's order."""
        estimate = at.estimate
        pose = (estimate.east, estimate.north, estimate.yaw) if estimate.oriented else None
        standing: Standing = "fit" if at.mode == "driving" else "paused"
        this = Teammate(at.name, standing, own, pose, estimate.speed, 0.0)
        return [
            this if index == self.me else self._teammate(index, job, at)
            for index in range(len(job.members))
        ]

    def follow(self, team: list[Teammate], stages: int, at: Situation) -> Findings:
        """Takes up the newest lead, or the hosting of it."""
        for index, mate in enumerate(team):
            word = mate.word if index != self.me and mate.standing != "silent" else None
            if word and word.lead and (word.term, -index) >= (self.term, -self.host):
                self.term, self.host = word.term, index
                self.lead, self.lead_at = word.lead, at.now - mate.age
        if self.lead is None or any(mate.word and mate.word.stage == stages for mate in team):
            return {}
        silent = self.silent(team)
        expired = [index for index in silent if team[index].age > GIVEN_UP_AFTER]
        if expired and not self._has_quorum(silent) and self.me in self.lead.crew:
            self.lost = silent
            return {"link_lost": ", ".join(team[index].name for index in silent)}
        if silent == expired and self._host_has_failed(team) and self._successor(team) == self.me:
            self.excused += silent  # as host it would no longer have the casting vote
            self.take_over(self.lead, team, at)
        return {}

    def take_over(self, lead: Lead, team: list[Teammate], at: Situation) -> None:
        self.term = 1 + max(self.term, *(mate.word.term for mate in team if mate.word))
        self.host, self.lead, self.lead_at = self.me, lead, at.now

    def founders(self, team: list[Teammate]) -> list[int]:
        """The crew, if it is for this robot to start the virtual leader now."""
        crew = [index for index, mate in enumerate(team) if mate.standing != "out"]
        led = any(mate.word and mate.word.term and mate.standing == "fit" for mate in team)
        ready = all(team[index].standing == "fit" and team[index].pose for index in crew)
        return crew if ready and not led and crew[0] == self.me else []

    def silent(self, team: list[Teammate]) -> list[int]:
        needed = sorted({*self.lead.crew, self.host}) if self.lead else ()
        return [index for index in needed if team[index].standing in ("silent", "absent")]

    def fallen_out(self, team: list[Teammate]) -> list[int]:
        silent = self.silent(team)
        expired = all(team[index].age > GIVEN_UP_AFTER for index in silent)
        out = [index for index, mate in enumerate(team) if mate.standing == "out"]
        return out + (silent if expired and self._has_quorum(silent) else [])

    def awaited(self, team: list[Teammate], at: Situation) -> str:
        """Whom the team must wait for, and why."""
        for index in self.lead.crew if self.lead else range(len(team)):
            mate = team[index]
            if mate.standing in ("absent", "silent"):
                return absence(mate.name, at)
            if mate.standing == "paused":
                return f"{mate.name} is stopped"
            if mate.standing == "fit" and mate.pose is None:
                return f"{mate.name} has not found its heading"
        return ""

    def agreed(self, team: list[Teammate]) -> bool:
        words = (team[index].word for index in (self.lead.crew if self.lead else ()))
        return all(word and (word.term, word.host) == (self.term, self.host) for word in words)

    def _teammate(self, index: int, job: SweepJob, at: Situation) -> Teammate:
        name = job.members[index].name
        contact = at.contacts.get(name)
        if contact is None or not contact.fresh:
            standing: Standing = "silent" if index in self.joined else "absent"
            age = contact.age if contact else inf
            return Teammate(name, "out" if index in self.excused else standing, age=age)
        state, word, footing = contact.state, contact.state.sweep, contact.state.footing
        if index in self.excused:
            self.excused.remove(index)
        if word is None or word.job != job.id or not _fits(word, job):
            begun = index in self.joined or self.lead is not None
            return Teammate(name, "out" if begun else "absent", age=contact.age)
        if index not in self.joined:
            self.joined.append(index)
        standing = "fit" if state.mode == "driving" else "paused"
        if state.fault or state.mode == "idle":
            standing = "out"
        pose = place_of(footing, job.origin) if footing and footing.yaw is not None else None
        return Teammate(name, standing, word, pose, footing.speed if footing else 0.0, contact.age)

    def _has_quorum(self, silent: list[int]) -> bool:
        spare = len({*self.lead.crew, self.host} if self.lead else ()) - 2 * len(silent)
        return not silent or spare > 0 or (spare == 0 and self.host in silent)

    def _host_has_failed(self, team: list[Teammate]) -> bool:
        host = team[self.host]
        if self.host == self.me or any(mate.word and mate.word.term > self.term for mate in team):
            return False
        restarted = host.word is not None and host.word.term == 0
        return restarted or self.host in self.fallen_out(team)

    def _successor(self, team: list[Teammate]) -> int | None:
        """One that was left behind only if nobody else remains."""
        crew = self.lead.crew if self.lead else ()
        informed = [index for index, mate in enumerate(team) if mate.word and mate.word.term]
        remaining = [i for i in informed if i in crew and team[i].standing in ("fit", "paused")]
        return next((i for i in remaining or informed if team[i].standing == "fit"), None)


def _fits(word: Word, job: SweepJob) -> bool:
    """A job of the same id that has other members or stages is not this one."""
    lead = word.lead or Lead(word.stage, ())
    members = [word.host, *lead.crew, *lead.stranded]
    members += [part.member for run in lead.runs for part in run.parts]
    return max(members) < len(job.members) and max(word.stage, lead.stage) <= len(job.stages)
