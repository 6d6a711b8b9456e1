"""Watches a task under way, and ends one that has stalled or has nothing left to sweep."""

from collections.abc import Sequence
from math import inf

from msgspec import Struct

from agent.control.standstill import MOVING_M_S
from agent.schema.status import Status
from tools.fleet.centre.ledger import Assignment
from tools.fleet.centre.messages import NoticeQueue

STALL_TIMEOUT_S = 20.0  # on a team that has stalled
NO_WAY_TIMEOUT_S = 2.0  # on one that finds no way, if no obstacle is the cause
RUN_OUT_TIMEOUT_S = 2.0  # on one that stands with nothing left to sweep


def call_off(task: Assignment, why: str, notices: NoticeQueue, at_fault: bool = False) -> None:
    if not task.ending:
        task.ending, task.at_fault = why, at_fault
        notices.say("called_off", f"{task.title}: called off, as {why.rstrip('.')}.")


class AssignmentMonitor(Struct):
    """How a task under way is getting on."""

    age_s: float = 0.0  # without the time for which a person has held it up
    failed_solves: int = 0
    done_since_s: float = inf  # its age when the team came to rest with its lanes swept
    no_way_since_s: float = inf  # its age when the team last began to report that
    unsent: set[str] = set()  # obstacles

    def update(
        self, task: Assignment, driving: Sequence[Status], elapsed_s: float, notices: NoticeQueue
    ) -> None:
        """Take in the status of the members that are driving."""
        self.age_s += elapsed_s
        self._check_stall(task, driving, notices)
        self._check_way(task, driving, notices)
        if self.age_s > 3 * task.duration_s + 3 * STALL_TIMEOUT_S:
            call_off(task, f"not done after {self.age_s:.0f} s", notices, at_fault=True)
        self._end_if_swept(task, driving, notices)

    def _check_stall(
        self, task: Assignment, driving: Sequence[Status], notices: NoticeQueue
    ) -> None:
        reports = [status.sweep for status in driving if status.sweep]
        if (failed := sum(report.failed_solves for report in reports)) > self.failed_solves:
            self.failed_solves = failed
            solves = sum(report.solves for report in reports)
            message = f"{task.title}: {failed} of {solves} solves have failed."
            notices.remind("failed_solves", task.job_id, message)
        working = [report for report in reports if report.activity != "left"]
        worst = max(working or reports, key=lambda report: report.stalled_s, default=None)
        if worst and worst.stalled_s:
            why = f"no progress for {worst.stalled_s:.0f} s. {worst.stall}".rstrip(". ")
            notices.remind("stalled", task.job_id, f"{task.title}: {why}.")
            if worst.stalled_s >= STALL_TIMEOUT_S:
                call_off(task, why, notices, at_fault=True)

    def _check_way(self, task: Assignment, driving: Sequence[Status], notices: NoticeQueue) -> None:
        faults = [fault for status in driving for fault in status.faults]
        no_way = next((fault.message for fault in faults if fault.name == "no_way"), "")
        # An obstacle may be a person who will walk on, so the team gets as long as for any stall.
        obstructed = any(status.sweep and status.sweep.obstacles for status in driving)
        obstructed |= any(fault.name == "obstacle_in_the_way" for fault in faults)
        lasting = no_way and not obstructed
        self.no_way_since_s = min(self.no_way_since_s, self.age_s) if lasting else inf
        if self.age_s - self.no_way_since_s >= NO_WAY_TIMEOUT_S:
            notices.remind("stalled", task.job_id, f"{task.title}: {no_way}")
            call_off(task, no_way.partition(". ")[0], notices, at_fault=True)

    def _end_if_swept(
        self, task: Assignment, driving: Sequence[Status], notices: NoticeQueue
    ) -> None:
        """End a task whose team has swept its lanes, and is held up in running out beyond them."""
        stands = all(each.pose and abs(each.pose.speed_m_s) < MOVING_M_S for each in driving)
        done = stands and all(share.has_reached_its_end for share in task.shares.values())
        self.done_since_s = min(self.done_since_s, self.age_s) if done else inf
        if self.age_s - self.done_since_s >= RUN_OUT_TIMEOUT_S and not task.ending:
            task.ending = "its lanes are swept"
            notices.say("finished", f"{task.title}: done, with no room to run out.")
