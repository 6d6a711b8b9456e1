"""All that the pilot remembers. It holds nothing of the profile."""

from msgspec import Struct, field

from agent.estimation.estimator import Estimator
from agent.pilot.health import Health
from agent.pilot.limiter import Limiter
from agent.pilot.modes import Supervisor
from agent.pilot.orders import Job
from agent.pilot.tasks import Task
from agent.pilot.team.fellowship import Fellowship
from agent.terrain.mapper import Mapper


class PilotState(Struct):
    estimator: Estimator
    health: Health = field(default_factory=Health)
    supervisor: Supervisor = field(default_factory=Supervisor)
    limiter: Limiter = field(default_factory=Limiter)
    fellowship: Fellowship = field(default_factory=Fellowship)
    mapper: Mapper = field(default_factory=Mapper)
    task: Task | None = None  # kept when it is finished, for `status`
    cancelling: bool = False

    @property
    def job(self) -> Job | None:
        """The job that a restart should find again."""
        unfinished = self.supervisor.mode != "idle" and not self.cancelling
        return self.task.job if self.task and unfinished else None
