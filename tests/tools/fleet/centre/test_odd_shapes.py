"""Lines that cross or reverse, and areas with slivers, on their way into the ledger."""

import numpy as np
import pytest
from shapely import Polygon, box

from tools.fleet.centre.jobs import SweepSettings, assignment_of
from tools.fleet.centre.ledger import AssignmentShare
from tools.planning.allocation.bends import rounded
from tools.planning.allocation.geometry import RoadLine, overlap
from tools.planning.allocation.records import AllocatedTask


def test_a_lane_that_crosses_itself_is_recorded_where_it_was_driven():
    axis = rounded(RoadLine(np.array([-20, 10, 20 - 30j, 10 - 10j, -10 - 20j, 20 + 20j])), 5.0)
    share = AssignmentShare(end=(0, 0, 0), left_m=1.6, width_m=1.6)
    recorded = share.strip(axis, 0.0, 100.0).shape
    driven = RoadLine(np.array([axis.place(each, 1.6) for each in np.linspace(0, 100, 200)]))
    assert recorded.symmetric_difference(driven.strip_along(1.6)).area < 0.05 * recorded.area
    assert recorded.difference(driven.strip_along(2.0)).area < 0.1


@pytest.mark.parametrize("points", [[0, 20, -20, 0], [0, 20, 5]])
def test_a_line_that_turns_straight_back_is_rounded_up_to_there(points):
    assert rounded(RoadLine(np.array(points, complex)), 5.0).coordinates == ((0, 0), (20, 0))


@pytest.mark.parametrize(
    "hole",
    [
        [(5, 5), (5 + 1e-7, 5), (5, 5 + 1e-7)],
        [(2, 0.0001), (8, 0.0001), (5, 3)],
    ],
)
def test_an_area_with_a_sliver_is_still_reserved(hole):
    area = Polygon(box(0, 0, 10, 10).exterior, [hole])
    task = AllocatedTask(members=("r1",), area=area, duration_s=9.0, bay=(1 + 1j, 0.0))
    ground = assignment_of(task, "job", {}, SweepSettings()).ground
    assert ground.is_valid
    assert area.difference(ground).area < 0.01
    assert overlap(ground, box(4, -1, 6, 6))
