"""Which task carries out which kind of job. A new kind is a module, and a line here."""

from agent.pilot.follow import Follow
from agent.pilot.orders import FollowJob, Job, Progress, SweepJob
from agent.pilot.sweep.task import Sweeping
from agent.pilot.trailing import Trailing
from agent.pilot.watch import Watch

Task = Follow | Trailing | Sweeping


def task_for(job: Job, progress: Progress, name: str, watch: Watch) -> Task:
    if isinstance(job, FollowJob):
        return Follow.start(job, progress, name, watch)
    if isinstance(job, SweepJob):
        return Sweeping.start(job, progress, name, watch)
    return Trailing.start(job, name, watch)
