"""Robots in the blocks of a field need no timetable: the right of way keeps them apart."""

import pytest
import shapely
from msgspec.structs import replace

from agent.pilot.pilot import Pilot
from profiles.schema import Implement
from tests.tools.planning.planned import write_field
from tools.analysis.plan_output import write_field_plan
from tools.planning.coverage.field import CoverageOptions
from tools.sim.models.wlan import POOR_LINK, LinkOutage
from tools.sim.plan_check import FieldRun, field_robots

SMALL = shapely.box(0, 0, 24, 18)


def planned(folder, profile, robots, width=3.0, area=SMALL):
    options = CoverageOptions(width=width, speed=2.5, robots=robots)
    boundary = write_field(folder / "field.geojson", area)
    written = write_field_plan(boundary, None, profile, options, folder / "plan.geojson", None)
    return written, FieldRun(field_robots(written), profile, POOR_LINK)


@pytest.mark.slow
def test_implements_that_meet_tip_to_tip_take_turns_after_a_late_start_and_in_a_cut(
    tmp_path, aroco
):
    written, run = planned(tmp_path, replace(aroco, implement=Implement(width_m=3.0)), robots=2)
    late = run.unstarted.pop(0)
    (early,) = run.unstarted
    lead_m = early.job.work[-1][0] - late.job.work[0][0]  # then they reach the border together
    run.run_until(lambda: run.world.samples(early.name)[-1].along_m > lead_m).unstarted.append(late)
    cut_at = run.world.time + 4
    run.world.cut(LinkOutage(4.0, 12.0))
    robots = run.world.robots.values()
    run.run_until(
        lambda: any(robot.status.waiting_for for robot in robots) and run.world.time > cut_at + 2
    )
    assert not run.over
    result = run.run_to_end().result(written)
    assert result.completed, result.stop_reason
    assert result.least_outline_distance_m > aroco.safety.peer_side_clearance_m
    assert result.covered_percent > 90


def test_a_run_in_which_robots_touch_has_failed(tmp_path, aroco, monkeypatch):
    step = Pilot.step
    monkeypatch.setattr(Pilot, "step", lambda self, inputs: step(self, replace(inputs, peers=())))
    written, _ = planned(tmp_path, aroco, robots=2)
    parked, driving = field_robots(written)
    ahead = parked._replace(job=driving.job, parked_along_m=4.0)
    run = FieldRun([ahead, driving], aroco)
    run.unstarted.remove(ahead)
    result = run.run_for(4.0).result(written)
    assert (result.completed, result.stop_reason) == (False, "Two robots touched.")


def test_robots_with_jobs_of_their_own_stand_in_one_plane_where_scanners_see_them(tmp_path, aroco):
    written, run = planned(tmp_path, aroco, robots=2)
    first, second = (robot.start.point for robot in written.robots)
    truths = (run.world[robot.name].truth for robot in written.robots)
    one, other = (complex(truth.east, truth.north) for truth in truths)
    assert abs(second - first) > 3
    assert other - one == pytest.approx(second - first, abs=0.25)
