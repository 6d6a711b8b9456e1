"""A start in two steps: the robots check and hold their jobs, and then the operator confirms.

So the slow part comes before the confirmation, and a machine sets off at once or not at all.
"""

import threading
import time
from collections.abc import Callable
from functools import partial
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
from tools.client import OutcomeUnknownError, RefusedError, Robot
from tools.formats.jobs import new_id, with_transits

OFFER_LIFE_S = 120.0  # after which what the operator has read may no longer be true
MAX_MOVED_M = 1.0  # since the operator was told where the robot stands


class OfferedJob:
    """One robot's part of an offer. `on_started` is called once all robots have set off."""

    def __init__(
        self,
        control: RobotControl,
        job: FollowJob,
        request: PagePrepare,
        on_started: Callable[[], None],
    ) -> None:
        self.control, self._request, self.on_started = control, request, on_started
        self._job = replace(job, id=new_id(), heartbeat_s=request.heartbeat_s)
        self.counts = StopCounts(control.stops.count, 0)
        self.upload = ""  # its name, once the robot holds it
        self.refused = False
        self._place: tuple[float, float] | None = None  # when the operator was asked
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
            self._place = self._place_in(status)
            self.notes, self.upload = self._described(status), upload
        except UserError as error:
            self.notes = [CardNote("error", plain(f"{self.control.name}: {error}"))]
            self.refused = True

    def check(self, robot: Robot) -> None:
        """Raise UserError for all that can be known against a start without trying it."""
        status = robot.status().status
        if status.not_ready:
            raise UserError(" ".join(status.not_ready))
        if robot.halts() != self.counts.at_robot:
            raise UserError("somebody has just stopped it")
        here = self._place_in(status)
        if here and (self._place is None or dist(here, self._place) > MAX_MOVED_M):
            raise UserError("It is no longer where it was when you were asked. Start again.")

    def set_off(self, robot: Robot, deadline: float) -> str:
        self.control.check_unstopped(self.counts, deadline)
        answer = robot.set_off(self.upload, self.counts.at_robot)
        if heartbeat_s := self._job.heartbeat_s:
            self.control.heartbeats.hold(self._request.page, self._job.id, heartbeat_s)
        return answer

    def _place_in(self, status: Status) -> tuple[float, float] | None:
        if status.pose is None:
            return None
        east, north = to_plane(self._job.origin, status.pose.lat, status.pose.lon)
        return float(east), float(north)

    def _described(self, status: Status) -> list[CardNote]:
        name, job = self.control.name, self._job
        text = f"{name} gets the job {job.name}, of {job.length:.0f} m."
        warnings = [f"{name}: {reason}" for reason in status.not_ready]
        if here := self._place:
            start = Curve(job.route.legs[0]).at(0.0)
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
        self._together = threading.Barrier(len(jobs))
        self._failed: list[OfferedJob] = []  # the first is the cause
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
        """Start all side by side. If one does not go, the others stay or are stopped again."""
        if self.view().state != "ready":
            raise UserError("Not every robot holds its job, so none was started.")
        for job in self._jobs:
            job.control.check_unstopped(job.counts, deadline)
        try:
            for job in self._jobs:
                job.control.set_moving("started", partial(self._send, job, deadline))
        except UserError:
            self._together.abort()
            raise

    def _send(self, job: OfferedJob, deadline: float, robot: Robot) -> str:
        """Run in each robot's own thread. They meet before the order, and after its answer."""
        ordered = False
        try:
            job.check(robot)
            self._together.wait(deadline - time.monotonic())
            ordered = True
            answer = job.set_off(robot, deadline)
            self._together.wait()
        except threading.BrokenBarrierError:
            raise self._held_back(ordered) from None
        except Exception as error:
            self._failed.append(job)
            if self._failed[0] is job:
                self._call_off(job, ordered)
            elif ordered and not _has_own_cause(error):
                raise self._held_back(ordered) from None
            raise
        job.on_started()
        return answer

    def _call_off(self, failed: OfferedJob, ordered: bool) -> None:
        """Stop the others without waiting for their answers, which may be slow or lost."""
        for job in self._jobs:
            if ordered and job is not failed:
                job.control.stops.ask(reported=False)
        self._together.abort()

    def _held_back(self, ordered: bool) -> UserError:
        if not self._failed:
            return UserError("Not every robot answered in time, so none sets off.")
        outcome = "this robot was stopped again" if ordered else "none sets off"
        return UserError(f"{self._failed[0].control.name} did not start, so {outcome}.")


def _has_own_cause(error: Exception) -> bool:
    """Return whether a start's failure says more than that a stop overtook it."""
    refused = isinstance(error, RefusedError) and error.reason == "pilot"
    return refused or isinstance(error, OutcomeUnknownError)
