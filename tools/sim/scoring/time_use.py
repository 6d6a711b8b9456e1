"""Counts where the ploughs' time goes.

Motion and the blade are the simulator's truth. Why a plough stands is taken from its status.
"""

from collections import Counter
from typing import Literal

from msgspec import Struct

from agent.schema.jobs import SweepJob
from agent.schema.sweep import Sweep
from tools.sim.robot import TICK_S, SimulatedRobot
from tools.sim.world import World

TimeUse = Literal["sweeping", "driving", "lining_up", "waiting", "idle"]
TIME_USES: dict[TimeUse, str] = {
    "sweeping": "sweeping, with the blade down",
    "driving": "driving to work",
    "lining_up": "lining up, or waiting for teammates",
    "waiting": "waiting for a plan, or stalled",
    "idle": "idle",
}
_MOVING_M_S = 0.05


class TimeShare(Struct, frozen=True):
    plough_s: float
    percent: float


class TimeUseScorer:
    """Call `update` after each tick."""

    def __init__(self, world: World) -> None:
        self._world = world
        self.uses: dict[str, list[TimeUse]] = {name: [] for name in world.robots}  # at each tick

    def update(self) -> None:
        for name, uses in self.uses.items():
            uses.append(self._use(self._world[name]))

    def shares(self) -> dict[TimeUse, TimeShare]:
        ticks = Counter(use for uses in self.uses.values() for use in uses)
        total = max(ticks.total(), 1)
        return {
            use: TimeShare(round(ticks[use] * TICK_S, 1), round(100 * ticks[use] / total, 1))
            for use in TIME_USES
        }

    def _use(self, robot: SimulatedRobot) -> TimeUse:
        report, job, moves = robot.status.sweep, robot.pilot.job, _moves(robot)
        if moves and robot.outputs.command.implement:
            return "sweeping"
        if robot.status.mode == "idle" or report is None or not isinstance(job, SweepJob):
            return "idle"
        if report.activity == "gathering" and not report.stalled_s:
            return "lining_up"
        if moves:
            stage = job.stages[min(report.stage, len(job.stages) - 1)]
            on_pass = report.activity != "moving" and isinstance(stage, Sweep) and stage.lowered
            return "lining_up" if on_pass else "driving"
        return "lining_up" if any(_moves(self._world[name]) for name in report.crew) else "waiting"


def _moves(robot: SimulatedRobot) -> bool:
    return abs(robot.truth.speed) > _MOVING_M_S
