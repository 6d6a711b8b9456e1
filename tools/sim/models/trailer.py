"""The simulated trailer."""

from math import atan2, cos, hypot, radians, remainder, sin, tau

from profiles.schema import Trailer
from tools.sim.models.constants import GRAVITY, STEP_S
from tools.sim.models.ground import GroundModel
from tools.sim.models.truth import WorldPose


class TrailerModel:
    """A light trailer: dragged by its hitch, sliding with its tyres' load, pulling on nothing."""

    def __init__(self, trailer: Trailer, start: WorldPose) -> None:
        self._trailer, self.heading = trailer, start.heading
        back = trailer.hitch_m + trailer.length_m
        self.axle = start.east - back * cos(self.heading), start.north - back * sin(self.heading)
        self._load = 0.0

    def drag(self, east: float, north: float, heading: float, ground: GroundModel) -> None:
        """Follow the machine's rear axle to this pose, one step on."""
        trailer, (x, y) = self._trailer, self.axle
        hitch = east - trailer.hitch_m * cos(heading), north - trailer.hitch_m * sin(heading)
        left = -sin(self.heading), cos(self.heading)
        rolled = hypot(hitch[0] - x, hitch[1] - y) - trailer.length_m
        slide = -abs(rolled) * radians(ground.slip_deg_per_m_s2) * self._load / ground.grip(x, y)
        # The axle rolls along its own line and slides across it; the drawbar then aims it anew.
        x += rolled * left[1] + slide * left[0]
        y += -rolled * left[0] + slide * left[1]
        turn = remainder(atan2(hitch[1] - y, hitch[0] - x) - self.heading, tau)
        stop = radians(trailer.max_angle_deg)
        self.heading = min(max(self.heading + turn, heading - stop), heading + stop)
        self.axle = (
            hitch[0] - trailer.length_m * cos(self.heading),
            hitch[1] - trailer.length_m * sin(self.heading),
        )
        rise = ground.height(x + left[0] / 2, y + left[1] / 2)
        rise -= ground.height(x - left[0] / 2, y - left[1] / 2)
        load = rolled * turn / STEP_S**2 + GRAVITY * rise / hypot(1, rise)
        self._load += 0.2 * (load - self._load)
