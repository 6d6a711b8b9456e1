"""Who belongs to this robot's team, and whether all of them are fit to drive."""

from msgspec import Struct

from agent.pilot.faults import Findings
from agent.pilot.orders import Team
from agent.pilot.situation import Situation
from agent.pilot.team.roster import LINK_TIMEOUT, Contact

LEADER_GRACE = 0.5  # s: cut off from each other, followers brake first and their leader after


class _Member(Struct):
    job: str
    halts: int
    drove: bool = False  # since this robot last set off


class Membership(Struct):
    """A team is whoever names the same leader, so a leader needs no word of its followers."""

    leader: str
    members: dict[str, _Member] = {}
    departed: list[str] = []

    def set_off(self, at: Situation) -> None:
        """The operator has seen whatever stopped the team."""
        self.members = {
            name: _Member(member.job, at.contacts[name].state.halts)
            for name, member in self.members.items()
            if name in at.contacts
        }

    def teammates(self, at: Situation) -> dict[str, Contact]:
        return {name: at.contacts[name] for name in self.members if name in at.contacts}

    def update(self, team: Team, at: Situation) -> Findings:
        self._find_leader(team, at)
        found: Findings = {}
        for name, contact in at.contacts.items():
            found |= self._review(name, contact, team, at)
        self.departed = sorted(set(self.departed) - set(self.members))
        if team.behind and (reason := self.held(at)):
            found["waiting_for_team"] = reason
        return found

    def held(self, at: Situation) -> str:
        """Why a follower must not set off, although its leader is not stopped."""
        teammates = self.teammates(at)
        for name, contact in teammates.items():
            if contact.state.mode in ("stopping", "stopped"):
                return f"{name} is stopped"
        leader = teammates.get(self.leader)
        return f"{self.leader} waits for another robot" if leader and leader.state.waiting else ""

    def awaited(self, team: Team, at: Situation) -> str:
        """Whom a leader must wait for, and why."""
        teammates = self.teammates(at)
        for name in team.members:
            if name != at.name and name not in teammates and name not in self.departed:
                return absence(name, at)
        return self.held(at)

    def _find_leader(self, team: Team, at: Situation) -> None:
        """That of the robot ahead. A chain may get its jobs in any order, so it can change."""
        ahead = at.contacts.get(team.behind)
        station = ahead.state.station if ahead and ahead.state.mode != "idle" else None
        head = self.members.get(self.leader)
        if station and station.leader != self.leader and not (head and head.drove):
            self.leader, self.members = station.leader, {}

    def _review(self, name: str, contact: Contact, team: Team, at: Situation) -> Findings:
        state, member = contact.state, self.members.get(name)
        station, at_work = state.station, state.mode != "idle"
        belongs = station is not None and station.leader == self.leader
        if member and station and at_work and not member.drove:
            # While a team is set up, old jobs are replaced and chains find their head.
            replaced = belongs and station.job != member.job
            if replaced or (not belongs and station.job == member.job):
                del self.members[name]
                member = None
        if member is None:
            if station and belongs and contact.fresh and at_work:
                self.members[name] = _Member(station.job, state.halts)
            return {}
        if station is None or not belongs or station.job != member.job:
            self._part_with(name)
            return {"team_broken": f"{name} has left its job"}
        if state.halts > member.halts:
            return {"team_stop": f"{name}: {state.fault}"}
        member.halts = state.halts  # it starts from zero again after a restart
        member.drove |= state.mode == "driving" and station.rates[0] > 0.1
        if station.finished:
            if name != self.leader:
                self._part_with(name)
        elif not team.behind and contact.age > LINK_TIMEOUT + LEADER_GRACE:
            return {"link_lost": name}
        elif name == self.leader and contact.fresh and name in at.one_way:
            return {"link_lost": f"{name} does not hear this robot"}
        return {}

    def _part_with(self, name: str) -> None:
        del self.members[name]
        self.departed.append(name)


def absence(name: str, at: Situation) -> str:
    if name in at.one_way:
        return f"{name} does not hear this robot in time: check its --peer"
    if name in at.contacts and at.contacts[name].fresh:
        return f"{name} has no job in this team yet"
    return f"{name} is not heard: check --peer"
