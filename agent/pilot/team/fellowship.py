"""A robot's dealings with its peers, with or without a job: what it hears, and what it tells."""

from msgspec import Struct, field

from agent.estimation.estimate import Estimate
from agent.geometry.angles import wrap
from agent.geometry.arrays import clamp
from agent.geometry.geodesy import convergence, to_globe
from agent.geometry.route import Origin
from agent.pilot.faults import Findings
from agent.pilot.modes import Supervisor
from agent.pilot.situation import Situation
from agent.pilot.status import PeerReport
from agent.pilot.team.herald import Herald
from agent.pilot.team.messages import Footing, Heard, PeerState, Station
from agent.pilot.team.roster import Roster
from agent.pilot.team.trail import TrailLayer
from profiles.schema import Profile


class Fellowship(Struct):
    roster: Roster = field(default_factory=Roster)
    trail: TrailLayer = field(default_factory=TrailLayer)
    herald: Herald = field(default_factory=Herald)

    def hear(self, now: float, name: str, messages: tuple[Heard, ...]) -> Findings:
        self.roster.hear(now, name, messages)
        clashes = self.roster.clashes(now, name)
        return {"name_clash": clashes[0]} if clashes else {}

    def tell(
        self,
        at: Situation,
        supervisor: Supervisor,
        footing: Footing | None,
        station: Station | None,
    ) -> PeerState:
        followers = [
            peer
            for contact in at.contacts.values()
            if contact.fresh and contact.state.mode in ("driving", "stopping")
            if (peer := contact.state.station) and peer.leader == at.name
        ]
        in_the_way = supervisor.active.get("peer_in_the_way", "")
        self.roster.note_reported(in_the_way.partition(",")[0], at.now)
        on_path = station is not None and at.mode in ("driving", "stopping")
        self.herald.update(
            station.rates[0] if station and on_path else at.estimate.speed, at.contacts
        )
        return PeerState(
            name=at.name,
            born=self.roster.born or 0.0,
            time=at.now,
            mode=supervisor.mode,
            halts=supervisor.halts,
            fault=next(iter(supervisor.latched), ""),
            echoes=self.roster.echoes(at.now),
            footing=footing,
            station=station,
            trail=self.trail.tip([f.next_crumb for f in followers if f.next_crumb is not None]),
            shape=self.herald.message(),
            hears=self.roster.count(at.now),
            waiting="waiting_for_team" in supervisor.active,
        )


def footing_of(
    estimate: Estimate,
    guess: tuple[float, float, float] | None,
    origin: Origin,
    profile: Profile,
) -> Footing:
    """`guess` is the pose to tell while the heading is not known."""
    pose = (estimate.east, estimate.north, estimate.yaw) if estimate.oriented else guess
    lat, lon = to_globe(origin, *(pose[:2] if pose else (estimate.east, estimate.north)))
    yaw = wrap(pose[2] - convergence(origin, lat, lon)) if pose else None
    speed = clamp(estimate.speed, -100, 100)
    return Footing(lat, lon, yaw, speed, *profile.extent, profile.drive.max_braking_m_s2)


def peer_reports(at: Situation) -> tuple[PeerReport, ...]:
    return tuple(
        PeerReport(name, contact.state.mode, round(contact.age, 2))
        for name, contact in at.contacts.items()
    )
