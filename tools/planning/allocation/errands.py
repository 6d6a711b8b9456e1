"""Sends single ploughs to bays: out of the way, near to their work, or off the roads."""

from collections.abc import Collection, Iterator
from itertools import islice
from math import inf

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from shapely import Polygon

from tools.planning.allocation.geometry import Shape, buffered, overlap, union
from tools.planning.allocation.journeys import Journey, JourneyPlanner
from tools.planning.allocation.network import RoadNetwork
from tools.planning.allocation.records import AllocatedTask, AllocationState, Plough
from tools.planning.allocation.rehearsal import Rehearsal, rehearse
from tools.planning.allocation.reservations import Reservations

MAX_RELOCATIONS = 4  # for one plough while nothing gets swept, so that shunting comes to an end
GATHERS_WITHIN_M = 80.0  # a member from further away is first sent to a bay near the start
OFF_ROAD_M = 0.7  # between a parked plough and a road's surface
_BAYS_TRIED = 6
_NEAR_M = 15.0  # that a plough which makes way may go further, so as to stand off the road


class Errands(Struct, frozen=True):
    network: RoadNetwork
    state: AllocationState
    traffic: JourneyPlanner
    reservations: Reservations
    speed_m_s: float

    def rehearsed(
        self, task: AllocatedTask, team: Collection[Plough], leaving: Collection[str] = ()
    ) -> tuple[AllocatedTask, Rehearsal | None] | None:
        """Return the task with its foreseen duration, or None if the robots would find no way.

        The ploughs that are `leaving` are taken to have gone. Without every member's heading
        nothing can be foreseen, and the task is taken on trust.
        """
        if any(each.heading is None for each in team):
            return task, None
        others = {*leaving, *task.members}
        bystanders = [e for e in self.state.ploughs if not (e.busy_s or e.name in others)]
        for tried in (task, replace(task, transits=()))[: 1 + bool(task.transits)]:
            if found := rehearse([*team], tried.stages(), tried.area, bystanders, self.speed_m_s):
                return replace(tried, duration_s=found.duration_s), found
        return None

    def make_way(self, plough: Plough, ground: Shape, road: str, team: Collection[str]) -> bool:
        """Send a blocker, or what boxes it in, away. Return whether it is going, or may yet."""
        purpose, off_road = f"makes way for {road}", union([ground, self._beside_roads()])
        nearest = self.traffic.to_bays(plough, ground)
        reach_m = nearest[0].path.cost_m + _NEAR_M if nearest else inf
        if self.send(plough, off_road, purpose, reach_m) or self.send(plough, ground, purpose):
            return True
        standing = (
            e for e in self.state.ploughs if not e.busy_s and e.name in self.reservations.spare
        )
        others = [each for each in standing if each.name not in (plough.name, *team)]
        for other in sorted(others, key=lambda each: abs(each.middle - plough.middle))[:2]:
            clear = union([ground, buffered(other.outline, 2 * plough.build.length_m)])
            if self.send(other, clear, purpose):
                return True
        return False

    def bring_near(self, journey: Journey, room: Shape, road: str) -> bool:
        """Send a distant member to a bay near the start of its pass."""
        plough = journey.plough
        if plough.busy_s:
            return False
        axes = union(axis.shape for axis in self.network.axes.values())
        for avoid in (union([room, buffered(axes, plough.build.half_width_m + 0.6)]), room):
            bays = self.traffic.to_bays(plough, avoid, journey.goal)
            near = (each for each in bays if abs(each.goal - journey.goal) < GATHERS_WITHIN_M / 2)
            if self._go(plough, near, f"goes to {road}"):
                return True
        return False

    def park(self, plough: Plough, within_m: float) -> None:
        if overlap(plough.outline, self.network.surface):
            avoid = union([self._beside_roads(), *self.reservations.wanted])
            self.send(plough, avoid, "parks off the road", within_m, yielding=True)

    def leave(self, plough: Plough, roads: Collection[str], barred: Shape) -> None:
        """Send a plough off closed roads. `traffic` must let it drive on those."""
        purpose = f"leaves {', '.join(sorted(roads))}"
        if not self.send(plough, union([barred, self._beside_roads()]), purpose):
            self.send(plough, buffered(barred, 1.0), purpose)
        self.reservations.spare.pop(plough.name, None)

    def send(
        self,
        plough: Plough,
        avoid: Shape,
        purpose: str,
        within_m: float = inf,
        yielding: bool = False,
    ) -> bool:
        """Send a plough to a bay. Also return True if it only has to wait for free ground."""
        bays = (e for e in self.traffic.to_bays(plough, avoid) if e.path.cost_m <= within_m)
        return self._go(plough, bays, purpose, yielding)

    def _go(
        self, plough: Plough, bays: Iterator[Journey], purpose: str, yielding: bool = False
    ) -> bool:
        """Give the errand to the quickest of the first few bays."""
        if self.reservations.has_task(plough):
            return True
        if self.state.errands.get(plough.name, 0) >= MAX_RELOCATIONS:
            return False
        waits, found = False, []
        for journey in islice(bays, _BAYS_TRIED):
            if (area := self.traffic.area([journey], Polygon())) is None:
                continue
            if self.reservations.held_s(area) or (yielding and self.reservations.wanted_s(area)):
                waits = True
                continue
            task = AllocatedTask(
                members=(plough.name,),
                area=area,
                duration_s=journey.duration_s,
                transits=journey.transits(area),
                bay=(journey.goal, float(np.angle(journey.direction))),
                purpose=purpose,
            )
            if tried := self.rehearsed(task, [plough]):
                found.append(tried[0])
                if tried[1] is None or tried[1].legs <= len(found):  # another is hardly quicker
                    break
        if found:
            self.reservations.give(min(found, key=lambda task: task.duration_s))
        return bool(found) or waits

    def _beside_roads(self) -> Shape:
        return buffered(self.network.surface, OFF_ROAD_M)
