"""The planner of a simulated robot: the daemon's own solver, answering a tick or more later."""

from typing import NamedTuple

from agent.pilot.orders import Job, SweepJob
from agent.planning.horizon.plans import Chase, Request, Solution
from agent.runtime.planner_work import Workshop
from profiles.schema import Profile

# Fixed, so that a run does not depend on how busy the computer is.
HORIZON_TICKS, WAY_TICKS = 1, 5


class Solve(NamedTuple):
    way: bool  # a whole plan of moving mode, rather than one receding horizon
    cpu_ms: float
    broken: bool


class SimulatedPlanner:
    def __init__(self, profile: Profile) -> None:
        self.solves: list[Solve] = []
        self.dead = False  # it takes requests, and answers none
        self._profile = profile
        self._workshop: Workshop | None = None
        self._coming: list[tuple[int, Solution]] = []  # with the ticks to wait

    def ask(self, job: Job | None, requests: tuple[Request, ...]) -> None:
        if self.dead or not requests or not isinstance(job, SweepJob):
            return
        if self._workshop is None or self._workshop.job is not job:
            self._workshop = Workshop(job, self._profile)
        for request in requests:
            solution, way = self._workshop.answer(request), not isinstance(request, Chase)
            self.solves.append(Solve(way, solution.cpu_ms, solution.broken))
            self._coming.append((WAY_TICKS if way else HORIZON_TICKS, solution))

    def take(self) -> tuple[Solution, ...]:
        """Once for each tick."""
        due = tuple(solution for ticks, solution in self._coming if ticks <= 1)
        self._coming = [(ticks - 1, solution) for ticks, solution in self._coming if ticks > 1]
        return due
