"""Starting and reshaping a team: everything is checked on every robot before any of them moves."""

import os
import re
import time
from collections.abc import Iterator
from itertools import permutations

from msgspec.structs import replace

from agent.geometry.curve import Curve
from agent.geometry.drivable import check_route
from agent.geometry.fenced import check_fence
from agent.geometry.geodesy import to_plane
from agent.geometry.placing import starting_place
from agent.geometry.route import Route
from agent.pilot.orders import FollowJob, Job, Team
from agent.pilot.status import Status
from agent.pilot.team.messages import Shape, Slot
from agent.pilot.team.roster import LINK_TIMEOUT
from agent.pilot.team.separation import share_lane
from agent.pilot.team.shapes import check_shape, plan_reshape, postponed
from profiles.errors import UserError
from profiles.schema import Profile
from tools.formation.crew import Crew, refusal
from tools.formats.formation import Formation
from tools.formats.paths import Warn
from tools.formats.raster_strip import Dem
from tools.jobs import new_id, path_job, trail_job, with_terrain

SAME_SLOT = 0.005  # m
SAME_PATH = 1.0  # m by which two fits of one file may differ
UPTAKE_S = 2.0  # waited for the followers to take up a shape
WALKING_PACE = 1.5  # m/s, for a leader driven by hand whose speed is not stated
_KEYS = {
    "--dem-crs": "dem_crs",
    "--dem-unit": "dem_unit",
    "--slopes-only": "slopes_only = true",
    "--corridor": "corridor_m",
}


class Muster:
    """A file, and the team as it is just now."""

    def __init__(self, formation: Formation, crew: Crew, warn: Warn | None = None) -> None:
        self._formation, self._crew, self._warn = formation, crew, warn
        headline = "Not every robot can be asked, so no order was given."
        self._profiles = crew.each(crew.names, lambda name: crew.robot(name).profile(), headline)
        self._job: FollowJob | None = None
        if formation.path:
            self._job = path_job(formation.path, self._least_agile(), None, formation.fence, warn)
            if self._job.point != "axle":
                raise UserError(
                    f"{formation.path} is planned for a trailer; a team's is for axles."
                )
        self._route = self._job.route if self._job else None
        self._statuses = {name: reply.status for name, reply in crew.survey(headline).items()}

    @property
    def under_way(self) -> bool:
        """Whether some of the team hold this file's job, driving or stopped."""
        return any(self._holds_job(name) for name in self._crew.driven)

    @property
    def driving(self) -> bool:
        return any(self._statuses[name].mode == "driving" for name in self._crew.driven)

    def check_start(self) -> dict[str, Job]:
        formation, headline = self._formation, "The team cannot start."
        check_shape(self._route, self._profiles, formation.slots, formation.speed_m_s)
        reasons = [
            (name, reason)
            for name in self._crew.driven
            for reason in self._statuses[name].not_ready
        ]
        if reasons := [*reasons, *self._deaf()] or list(self._misplaced()):
            raise refusal(headline, reasons)
        jobs = {
            slot.name: self._job_for(slot)
            for slot in formation.slots
            if slot.name in self._crew.driven
        }
        self._check_lines(headline, starting=True)
        return {name: self._with_map(name, job, headline) for name, job in jobs.items()}

    def start(self) -> dict[str, str]:
        crew, jobs = self._crew, self.check_start()
        uploads = crew.each(
            crew.driven, lambda name: crew.robot(name).upload(jobs[name]), "The team cannot start."
        )
        return crew.set_off(
            crew.driven, lambda name: crew.robot(name).set_off(uploads[name]), cancelling=True
        )

    def check_reshape(self) -> Shape | None:
        """None if the team has this shape already."""
        crew, after, headline = self._crew, self._formation.slots, "The team cannot change shape."
        reasons = [
            (name, "It is not on this team's job.")
            for name in crew.driven
            if not self._holds_job(name)
        ]
        pose = self._statuses[crew.leader].pose
        if self._route is None and (pose is None or pose.heading_deg is None):
            reasons.append((crew.leader, "It has no trail yet. Drive it a few metres forward."))
        strangers = {
            member
            for name in crew.driven
            if (team := self._statuses[name].team)
            for member in team.members
        }
        reasons += [
            (name, "It is in the team, but not in the file.")
            for name in sorted(strangers - set(crew.names))
        ]
        if reasons := [*reasons, *self._deaf()]:
            raise refusal(headline, reasons)
        before = [self._slot_of(name) for name in crew.names]
        if all(
            max(abs(old.gap_m - new.gap_m), abs(old.offset_m - new.offset_m)) < SAME_SLOT
            for old, new in zip(before, after, strict=True)
        ):
            return None
        self._check_lines(headline, starting=False)
        leader_at = _driven(self._statuses[crew.leader]) if self._route else 0.0
        return plan_reshape(
            self._route, self._profiles, before, after, leader_at, self._pace(), os.urandom(4).hex()
        )

    def reshape(self, shape: Shape) -> list[str]:
        """Gives the followers that have not yet taken it up. The leader waits for those."""
        crew = self._crew
        if self._route:
            run = _driven(crew.status(crew.leader).status) - _driven(self._statuses[crew.leader])
            shape = postponed(shape, run)
        else:  # the leader may have a job of its own, with an offset that is not the team's
            shape = replace(shape, slots=shape.slots[1:])
        crew.robot(crew.leader).reshape(shape)
        late, deadline = crew.followers, time.monotonic() + UPTAKE_S
        while late and time.monotonic() < deadline:
            time.sleep(0.1)
            teams = crew.try_each(late, lambda name: crew.status(name).status.team)[0]
            late = [name for name in late if not (t := teams.get(name)) or t.shape != shape.id]
        return late

    def _least_agile(self) -> Profile:
        """All get one fit of the path: with the leader's speeds, and bends that all can steer."""
        leader = self._profiles[self._crew.leader]
        widest = min(self._profiles.values(), key=lambda profile: profile.max_curvature)
        cruise = self._formation.speed_m_s or leader.control.cruise_speed_m_s
        control = replace(leader.control, cruise_speed_m_s=cruise)
        return replace(widest, drive=leader.drive, control=control)

    def _job_for(self, slot: Slot) -> Job:
        crew, formation = self._crew, self._formation
        leads = slot.name == crew.leader
        team = Team(members=tuple(crew.names)) if leads else Team(crew.leader, slot.gap_m)
        job = self._job or trail_job(crew.leader, self._statuses[slot.name], formation.fence)
        # Followers get no cap: they go faster than the leader outside a bend, and to close up.
        cap = formation.speed_m_s if leads else None
        return replace(job, id=new_id(), offset_m=slot.offset_m, max_speed_m_s=cap, team=team)

    def _with_map(self, name: str, job: Job, headline: str) -> Job:
        """Each robot's strip is cut for its own line and its own size."""
        terrain = self._formation.terrain
        if terrain is None or not isinstance(job, FollowJob):
            return job

        def warn(text: str) -> None:
            if self._warn:
                self._warn(f"{name}: {_with_keys(text)}")

        dem = Dem(terrain.dem, terrain.crs, terrain.unit, terrain.slopes_only)
        try:
            return with_terrain(job, self._profiles[name], dem, terrain.corridor_m, False, warn)
        except UserError as error:
            raise refusal(headline, [(name, _with_keys(str(error)))]) from None

    def _check_lines(self, headline: str, starting: bool) -> None:
        """What each daemon asks of a job. A reshape leaves out the bends, as some are passed."""
        job, reasons = self._job, []
        if job is None:
            return
        for slot in self._formation.slots:
            profile = self._profiles[slot.name]
            try:
                if starting:
                    check_route(job.route, profile, slot.offset_m)
                if job.fence:
                    check_fence(job.route, job.fence, profile, slot.offset_m)
            except UserError as error:
                reasons.append((slot.name, error))
        if reasons:
            raise refusal(headline, reasons)

    def _deaf(self) -> Iterator[tuple[str, str]]:
        """A robot keeps clear only of those that it hears."""
        for name, status in self._statuses.items():
            heard = {peer.name for peer in status.peers if peer.age_s < LINK_TIMEOUT}
            if missing := [other for other in self._crew.names if other not in {name, *heard}]:
                yield (
                    name,
                    f"It has no link with {', '.join(missing)}. Each needs the other as a --peer.",
                )

    def _misplaced(self) -> Iterator[tuple[str, str]]:
        route, along = self._route, {}
        if route is None:
            return
        for slot in self._formation.slots:
            pose = self._statuses[slot.name].pose
            reach = self._profiles[slot.name].safety.max_start_distance_m
            if pose is None:
                continue
            point = to_plane(route.origin, pose.lat, pose.lon)
            if not abs(sum(point)) < 1e7:
                yield slot.name, "The path is far from here. Are lat and lon swapped?"
                continue
            place = starting_place(route, point, None, slot.offset_m, reach)
            along[slot.name] = place.distance
            if place.gap > reach:
                yield slot.name, f"It is {place.gap:.1f} m from its line; the most is {reach:g} m."
        for ahead, behind in permutations(self._formation.slots, 2):
            half_width = self._profiles[ahead.name].extent[2]
            if (
                ahead.gap_m < behind.gap_m
                and {ahead.name, behind.name} <= along.keys()
                and along[ahead.name] < along[behind.name]
                and share_lane(
                    ahead.offset_m - behind.offset_m, half_width, self._profiles[behind.name]
                )
            ):
                yield behind.name, f"It stands ahead of {ahead.name}, and its slot is behind."

    def _holds_job(self, name: str) -> bool:
        status = self._statuses[name]
        job, leader = status.job, status.team.leader if status.team else name
        if job is None or job.finished or leader != self._crew.leader:
            return False
        if self._job is None:
            return job.length_m == 0
        same = job.name == self._job.name and abs(job.length_m - self._job.length) < SAME_PATH
        return same and (status.mode != "driving" or _on_route(status, self._job.route))

    def _slot_of(self, name: str) -> Slot:
        job, team = self._statuses[name].job, self._statuses[name].team
        if job is None or name not in self._crew.driven:
            return Slot(name, 0.0, 0.0)
        return Slot(name, team.gap_m if team else 0.0, job.offset_m)

    def _pace(self) -> float:
        """The most that the leader is likely to drive at. A reshape does not change its cap."""
        leader, pose = self._crew.leader, self._statuses[self._crew.leader].pose
        asked = self._formation.speed_m_s or WALKING_PACE
        if self._route:
            top = self._profiles[leader].drive.max_speed_m_s
            fastest = float(Curve(self._route.legs[0]).rows[:, -1].max())
            asked = min(self._formation.speed_m_s or top, fastest, top)
        now = pose.speed_m_s if pose else 0.0
        return now if now > 1.1 * asked else asked


def _with_keys(text: str) -> str:
    """Advice about a raster names the options of `follow`, which here are keys of the file."""
    return re.sub("|".join(_KEYS), lambda option: _KEYS[option[0]], text)


def _driven(status: Status) -> float:
    return status.job.driven_m if status.job else 0.0


def _on_route(status: Status, route: Route) -> bool:
    """Tells a file from another of the same name and length."""
    if status.pose is None or status.job is None:
        return True
    point = to_plane(route.origin, status.pose.lat, status.pose.lon)
    match = Curve(route.legs[0]).match(*point, status.job.driven_m)
    lateral = status.job.offset_m + status.job.lateral_error_m
    return max(abs(match.distance - status.job.driven_m), abs(match.lateral - lateral)) < SAME_PATH
