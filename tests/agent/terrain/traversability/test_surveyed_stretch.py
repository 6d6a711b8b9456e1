"""What is kept of a raster's survey is what would be found anew."""

import numpy as np
import pytest

from agent.geometry.curve import Curve, make_leg
from agent.geometry.reference_path import LateralOffset
from agent.terrain.map.elevation_map import ElevationMap
from agent.terrain.traversability.candidates import sample_paths
from agent.terrain.traversability.selection import judge_ground
from agent.terrain.traversability.surveyed_stretch import SteadyPath, verdict_along
from tests.agent.terrain.traversability.test_survey import mapped

LINE, HORIZON_M = LateralOffset(0.0), 8.4
INNER = np.s_[:, 16:-16]  # the ends of a survey lack the poses beyond them


def test_a_kept_stretch_gives_what_a_survey_of_the_same_poses_does(aroco):
    elevation = mapped(lambda x, y: 0.1 * np.sin(2 * x) + 0.6 * (np.hypot(x - 4, y - 0.5) < 0.4))
    along = np.arange(0, 18.01, 0.1)
    curve = Curve(make_leg(1, 0.1, np.column_stack([along - 9, *[0 * along] * 3, 1 + 0 * along])))
    ground, blocked = ElevationMap(elevation), 0
    for distance in np.arange(-0.4, 18.5, 0.37).tolist():
        offset, end_m = LateralOffset(-2.0) if 7 < distance < 8 else LINE, max(18, distance) + 1
        path, reach = (
            SteadyPath(curve, LINE, offset, end_m, aroco),
            min(HORIZON_M, end_m - distance),
        )
        ahead = sample_paths(curve, LINE, offset, [], distance, reach, 0.0)
        kept = verdict_along(ground, path, ahead, distance, HORIZON_M)
        anew = verdict_along(ElevationMap(elevation), path, ahead, distance, HORIZON_M)
        direct = judge_ground(ground, ahead.poses, aroco)
        assert all(np.array_equal(*pair) for pair in zip(kept, anew, strict=True))
        assert kept.speeds.shape == direct.speeds.shape
        assert (kept.reasons == direct.reasons)[INNER].all()
        assert kept.speeds[INNER] == pytest.approx(direct.speeds[INNER], rel=0.02)
        blocked += kept.reasons.any()
        kept.reasons[:] = 1  # as its user may
    assert 10 < blocked < 40
