"""Headland turns for the simulator, made by the real planner when they are asked for."""

from typing import NamedTuple

from agent.geometry.fitting import fit_route
from agent.geometry.geodesy import to_globe
from agent.geometry.hitched import Point
from agent.geometry.route import Route
from agent.geometry.waypoints import Waypoints
from agent.planning.headland import plan_turn
from agent.planning.turns import Choice
from profiles.loader import load_profile
from tools.sim.course import lay_out, straight


class Turn(NamedTuple):
    summary: str
    profile: str
    kind: Choice
    point: Point

    def route(self) -> Route:
        """A track of 22 m, the turn, and the way back 2 m to the left."""
        profile = load_profile(self.profile)
        track = fit_route(lay_out(straight(22, 1.75)).record(1.0, 0.0, 0), profile)
        line = plan_turn(track, profile, 2.0, self.kind, self.point).line
        lat, lon = to_globe(track.origin, line.point.real, line.point.imag)
        return fit_route(Waypoints(lat, lon, line.speed), profile, self.point)


TURNS = {
    "fishtail": Turn("a planned fish-tail turn onto the next track", "aroco", "fishtail", "axle"),
    "trailer-turn": Turn(
        "a planned reverse turn with a trailer, regulating the hitch angle",
        "aroco-trailer",
        "trailer",
        "axle",
    ),
    "trailer-on-line": Turn(
        "the same turn with the trailer's axle kept on its line",
        "aroco-trailer",
        "trailer",
        "trailer",
    ),
}
