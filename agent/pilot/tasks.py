"""Which task carries out which kind of job. A new kind is a module, and a line here."""

from agent.pilot.autosteer import Steered
from agent.pilot.follow import Follow
from agent.pilot.orders import FollowJob, Job, Progress, SweepJob
from agent.pilot.situation import Situation
from agent.pilot.sweep.task import Sweeping
from agent.pilot.trailing import Trailing
from agent.pilot.watch import Watch

Task = Follow | Steered | Trailing | Sweeping


def task_for(job: Job, progress: Progress, at: Situation, watch: Watch) -> Task:
    if isinstance(job, FollowJob):
        kind = Steered if at.profile.drive.by_person else Follow
        return kind.start(job, progress, at.name, watch)
    if isinstance(job, SweepJob):
        return Sweeping.start(job, progress, at.name, watch)
    return Trailing.start(job, at.name, watch)
