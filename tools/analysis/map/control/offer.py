"""A start in two steps: the robots check and hold their jobs, and then the operator confirms.

So the slow part comes before the confirmation, and a machine sets off at once or not at all.
"""

import threading
import time
from collections.abc import Callable
from math import dist

from msgspec.structs import replace

from agent.geometry.curve import EAST, NORTH, Curve
from agent.geometry.geodesy import to_plane
from agent.schema.jobs import FollowJob
from agent.schema.status import Status
from profiles.errors import UserError, plain
from tools.analysis.map.control.messages import OfferView, PagePrepare
from tools.analysis.map.control.robot_control import RobotControl, StopCounts
from tools.analysis.map.scene import CardNote
from tools.client import Robot
from tools.formats.jobs import new_id, with_transits

OFFER_LIFE_S = 120.0  # after which what the operator has read may no longer be true


class OfferedJob:
    """One robot's part of an offer. `on_started` is called once the robot has set off."""

    def __init__(
        self,
        control: RobotControl,
        job: FollowJob,
        request: PagePrepare,
        on_started: Callable[[], None],
    ) -> None:
        self.control, self._request, self._on_started = control, request, on_started
        self._job = replace(job, id=new_id(), heartbeat_s=request.heartbeat_s)
        self.counts = StopCounts(control.stops.count, 0)
        self.upload = ""  # its name, once the robot holds it
        self.refused = False
        self.notes = [CardNote("info", f"{control.name} is checking the job.")]

    def prepare(self) -> None:
        request = self._request
        try:
            self.control.check_unstopped(self.counts)
            with self.control.connect() as robot:
                self.counts = self.counts._replace(at_robot=robot.halts())
                status = robot.status().status
                if request.approach or request.returns:
                    self._job, _ = with_transits(
                        self._job, status, request.approach, request.returns
                    )
                upload = robot.upload(self._job)
            self.notes, self.upload = self._described(status), upload
        except UserError as error:
            self.notes = [CardNote("error", plain(f"{self.control.name}: {error}"))]
            self.refused = True

    def start(self, deadline: float) -> None:
        control, job = self.control, self._job

        def send(robot: Robot) -> str:
            control.check_unstopped(self.counts, deadline)
            answer = robot.set_off(self.upload, self.counts.at_robot)
            if job.heartbeat_s:
                control.heartbeats.hold(self._request.page, job.id, job.heartbeat_s)
            self._on_started()
            return answer

        control.set_moving("started", send)

    def _described(self, status: Status) -> list[CardNote]:
        name, job = self.control.name, self._job
        text = f"{name} gets the job {job.name}, of {job.length:.0f} m."
        warnings = [f"{name}: {reason}" for reason in status.not_ready]
        if status.pose:
            start = Curve(job.route.legs[0]).at(0.0)
            here = to_plane(job.origin, status.pose.lat, status.pose.lon)
            away_m, profile = dist(here, (start[EAST], start[NORTH])), self.control.live.profile
            text += f" It stands {away_m:.1f} m from the start."
            if profile and away_m > profile.safety.max_start_distance_m and not job.approach:
                warnings.append(
                    f"Without an approach, {name} joins the path where it stands and leaves out "
                    "what comes before. If it is not on the path, it refuses."
                )
        text += " It first drives there by itself." * self._request.approach
        text += " At the end it returns to where it stands now." * self._request.returns
        if status.job and not status.job.finished:
            warnings.append(f"This replaces {status.job.name}, which {name} has not finished.")
        return [CardNote("info", plain(text)), *(CardNote("warning", plain(w)) for w in warnings)]


class StartOffer:
    def __init__(self, page: str, jobs: list[OfferedJob]) -> None:
        self.id, self.page, self._jobs = new_id(), page, jobs
        self._expiry = time.monotonic() + OFFER_LIFE_S
        for job in jobs:
            threading.Thread(target=job.prepare, daemon=True).start()

    def view(self) -> OfferView:
        refused = any(job.refused for job in self._jobs)
        ready = all(job.upload for job in self._jobs)
        if time.monotonic() > self._expiry:
            return OfferView(self.id, "refused", (CardNote("error", "That took too long."),))
        notes = tuple(note for job in self._jobs for note in job.notes)
        return OfferView(self.id, "refused" if refused else "ready" if ready else "checking", notes)

    def start(self, deadline: float) -> None:
        """Start all side by side. One that refuses now says so on its card, and the rest go on."""
        if self.view().state != "ready":
            raise UserError("Not every robot holds its job, so none was started.")
        for job in self._jobs:
            job.control.check_unstopped(job.counts, deadline)
        for job in self._jobs:
            job.start(deadline)
