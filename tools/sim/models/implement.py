"""The true implement: a bar across the trailer's axle, or else the rear axle, that acts late."""

from array import array
from math import hypot

import numpy as np

from agent.geometry.arrays import Array
from tools.sim.models.constants import STEP_S
from tools.sim.models.plant import Plant
from tools.sim.models.truth import GroundTruth

_SPACING_M, _TURN_RAD = 1.0, 0.02  # between the poses that are kept of its work


class SimulatedImplement:
    """It follows a command that has lasted for its delay. A base that obeys nothing lifts it."""

    def __init__(self, plant: Plant) -> None:
        self._plant, implement = plant, plant.profile.implement
        delays_s = (implement.on_delay_s, implement.off_delay_s) if implement else (0.0, 0.0)
        self._delay_steps = [round(delay_s / STEP_S) for delay_s in delays_s]
        self.working, self._waited_steps = False, 0
        self.own_wire: bool | None = None  # its command, where that does not go through the base
        self._spells: list[array[float]] = []

    @property
    def spells(self) -> list[Array]:
        """Each spell of work so far, as rows of the bar's east, north and heading."""
        rows = [np.array(spell).reshape(-1, 3) for spell in self._spells]
        if self.working:
            rows[-1] = np.vstack([rows[-1], _bar(self._plant.truth)])
        return rows

    def step(self) -> None:
        """Switch as is due. Call it before each step of the plant."""
        wanted = self._plant.commanded.implement if self.own_wire is None else self.own_wire
        if not (wanted or self.working or self._waited_steps):
            return
        wanted = wanted and self._plant.obeys
        self._waited_steps = self._waited_steps + 1 if wanted != self.working else 0
        switching = self._waited_steps > self._delay_steps[self.working]
        if not (switching or self.working):
            return
        east, north, heading = pose = _bar(self._plant.truth)
        if switching:
            self.working, self._waited_steps = wanted, 0
            self._spells += [array("d")] if wanted else []
        spell = self._spells[-1]
        if (
            switching
            or hypot(east - spell[-3], north - spell[-2]) > _SPACING_M
            or abs(heading - spell[-1]) > _TURN_RAD
        ):
            spell.extend(pose)


def _bar(truth: GroundTruth) -> tuple[float, float, float]:
    east, north = truth.trailer or (truth.east, truth.north)
    return east, north, truth.heading + truth.hitch
