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
        found = {}
        ahead = at.contacts.get(team.behind)
        if ahead and ahead.state.station and ahead.state.mode != "idle" and not self.members:
            self.leader = ahead.state.station.leader
        for name, contact in at.contacts.items():
            state, member = contact.state, self.members.get(name)
            station = (
                state.station if state.station and state.station.leader == self.leader else None
            )
            if member is None:
                if station and contact.fresh and state.mode != "idle":
                    self.members[name] = _Member(station.job, state.halts)
            elif station is None or station.job != member.job:
                found["team_broken"] = f"{name} has left its job"
                del self.members[name]
                self.departed.append(name)
            elif state.halts > member.halts:
                found["team_stop"] = f"{name}: {state.fault}"
            elif station.finished:
                if name != self.leader:
                    del self.members[name]
                    self.departed.append(name)
            elif not team.behind and contact.age > LINK_TIMEOUT + LEADER_GRACE:
                found["link_lost"] = name
            else:
                member.halts = state.halts  # it starts from zero again after a restart
        self.departed = sorted(set(self.departed) - set(self.members))
        return found

    def awaited(self, team: Team, at: Situation) -> str:
        """Whom a leader must wait for, and why."""
        teammates = self.teammates(at)
        for name in team.members:
            if name != at.name and name not in teammates and name not in self.departed:
                return absence(name, at)
        for name, contact in teammates.items():
            if contact.state.mode != "driving":
                return f"{name} is stopped"
        return ""


def absence(name: str, at: Situation) -> str:
    if name in at.contacts and at.contacts[name].fresh:
        return f"{name} has no job in this team yet"
    if name in at.one_way:
        return f"{name} does not hear this robot in time: check its --peer"
    return f"{name} is not heard: check --peer"
