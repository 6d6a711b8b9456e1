"""Answers a pilot's requests and times them. The planner process and the simulator both do this."""

import time
from importlib.util import find_spec

from msgspec.structs import replace

from agent.pilot.orders import SweepJob
from agent.planning.horizon.plans import Request, Solution
from profiles.errors import UserError
from profiles.schema import Profile


def require_casadi() -> None:
    if find_spec("casadi") is None:
        raise UserError("sweeping needs CasADi: pip install 'fieldflock[horizon]'")


class Workshop:
    """For one job. Making the first one loads CasADi, and takes a second or two."""

    def __init__(self, job: SweepJob, profile: Profile) -> None:
        require_casadi()
        from agent.planning.horizon.solver import Solver

        self.job, self._solver = job, Solver(job.area, job.ground, profile)

    def answer(self, request: Request) -> Solution:
        began = time.thread_time()
        try:
            solution = self._solver.solve(request)
        except Exception as error:  # the pilot reports it, and its log holds the request
            problem = f"the planner raised {error!r}"[:160]
            solution = Solution(id=request.id, problem=problem, broken=True)
        return replace(solution, cpu_ms=round(1000 * (time.thread_time() - began), 3))
