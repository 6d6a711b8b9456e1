"""One request at a time to the planner, which answers ticks later or never."""

from math import inf

from msgspec import Struct

from agent.planning.horizon.plans import Request, Solution

STARTING = 15.0  # s more for a first answer: the planner process may be loading its solvers
SHOWN_FOR = 3.0  # s for which a failure is a fault


class Errand(Struct):
    name: str
    request: Request | None = None  # until the pilot hands it on
    awaited: str = ""
    due_at: float = 0.0
    answer: Solution | None = None
    solves: int = 0
    failures: int = 0
    failure: str = ""
    failed_at: float = -inf

    @property
    def busy(self) -> bool:
        return bool(self.awaited)

    def id_at(self, now: float) -> str:
        """No other request of this daemon has it, in this job or another."""
        return f"{self.name} {now:.3f}"

    def ask(self, request: Request, now: float, patience: float) -> None:
        self.request, self.awaited, self.due_at = request, request.id, now + patience
        self.due_at, self.answer = self.due_at + STARTING * (not self.solves), None

    def drop(self) -> None:
        self.request, self.awaited, self.answer = None, "", None

    def receive(self, solution: Solution) -> None:
        if solution.id == self.awaited:
            self.answer = solution

    def take(self, now: float) -> Solution | None:
        """The answer, once. Silence becomes a failure."""
        answer = self.answer
        if answer is None and self.busy and now > self.due_at:
            answer = Solution(id=self.awaited, problem="the planner does not answer", broken=True)
        if answer is not None:
            self.drop()
            self.solves += 1
            if answer.broken:
                self.failures, self.failure, self.failed_at = self.failures + 1, answer.problem, now
        return answer

    def trouble(self, now: float) -> str:
        return self.failure if now - self.failed_at < SHOWN_FOR else ""
