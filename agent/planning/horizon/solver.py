"""Answers the requests of one job."""

import numpy as np
from msgspec.structs import replace

from agent.geometry.route import Fence
from agent.planning.horizon import refining
from agent.planning.horizon.chasing import chase
from agent.planning.horizon.moving import find_runs
from agent.planning.horizon.plans import STEPS, Chase, Request, Solution
from agent.planning.horizon.problem import solver_for
from agent.planning.horizon.rough_ground import RoughGround
from agent.planning.horizon.surroundings import edges_of
from agent.terrain.elevation import Elevation
from profiles.schema import Profile

GROUND_BESIDE_LANE, GROUND_ROUND_WAY = 6.0, 15.0  # m within which it is looked at
MOST_TILES_AT_ONCE = 50  # about a second; a larger area is surveyed as the team gets there


class Solver:
    def __init__(self, area: Fence, ground: Elevation | None, profile: Profile) -> None:
        """It makes the usual solvers now, so that no answer waits for that."""
        self._area, self._edges = area, edges_of(area)
        self._ground = RoughGround(ground, self._edges.area, profile) if ground else None
        if self._ground and len(self._ground.keys) <= MOST_TILES_AT_ONCE:
            for key in self._ground.keys:
                self._ground.tile(*key)
        solver_for(STEPS, STEPS, "fatrop")
        for size in refining.SIZES:
            solver_for(size, refining.FIXED_STEPS, "fatrop")

    def solve(self, request: Request) -> Solution:
        if isinstance(request, Chase):
            poses, reach = request.reference, GROUND_BESIDE_LANE
        else:
            poses, reach = (
                (*request.targets, *(each.pose for each in request.movers)),
                GROUND_ROUND_WAY,
            )
        if self._ground:
            ruled_out = self._ground.blocks(np.array([complex(*pose[:2]) for pose in poses]), reach)
            request = replace(request, blocks=(*request.blocks, *ruled_out))
        if isinstance(request, Chase):
            return chase(request, self._edges, self._ground)
        return find_runs(request, self._area)
