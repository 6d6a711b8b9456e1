"""Each fault from 2 m/s, against the figures that the manual promises."""

import re

import msgspec
import pytest

from agent.pilot.safety.faults import FAULTS
from agent.pilot.snapshot import pack_state, unpack_state
from agent.schema.orders import Resume
from agent.schema.tick import Outputs
from tests.agent.driving import ask, fault_names, inject, stays_put, until_rest
from tests.locations import ROOT
from tools.sim.models.fault_injection import (
    FENCE_INJECTIONS,
    INJECTIONS,
    REAR_AXLE_INJECTIONS,
    TRAILER_INJECTIONS,
)
from tools.sim.scoring.stopping import measure_stop

MANUAL = (ROOT / "docs" / "safety.md").read_text()
FIGURES = (ROOT / "docs" / "figures.md").read_text()
STOPS = re.findall(r"^\| `(\w+)` \| `(\w+)` \| ([\d.]+) \| ([\d.]+) \|$", FIGURES, re.M)
TESTED_APART = {"gnss_gap", "gnss_outlier", "runaway", *FENCE_INJECTIONS, *TRAILER_INJECTIONS}
TESTED_APART |= {"lidar_stale", "lidar_covered", "lidar_blinded", *REAR_AXLE_INJECTIONS}


def test_the_manual_names_every_fault_with_its_effect_and_every_injection():
    rows = re.findall(r"^\| `(\w+)` \|[^|]+\| (stop|slow|warn|refuse)[^|]*\|$", MANUAL, re.M)
    assert dict(rows) == {name: fault.effect for name, fault in FAULTS.items()}
    assert {row[0] for row in STOPS} == INJECTIONS.keys() - TESTED_APART
    assert all(f"`{name}`" in FIGURES for name in TESTED_APART)


@pytest.mark.parametrize(("injected", "cause", "seconds", "metres"), STOPS)
def test_it_stops_says_why_latches_and_resumes(cruising, injected, cause, seconds, metres):
    robot = cruising()
    inject(robot, injected)
    until_rest(robot, 12)
    stop = measure_stop(robot)
    assert stop.fault == cause == INJECTIONS[injected].causes[0]
    assert robot.status.stop_reason.startswith(FAULTS[cause].cause)
    assert stop.time_s == pytest.approx(float(seconds), abs=0.25)
    assert stop.distance_m == pytest.approx(float(metres), abs=0.3)
    assert msgspec.json.decode(msgspec.json.encode(robot.outputs), type=Outputs) == robot.outputs
    saved = pack_state(robot.pilot.state)
    robot.pilot.state = unpack_state(saved)
    assert pack_state(robot.pilot.state) == saved

    robot.machine.faults.clear()
    assert stays_put(robot, 3.5)
    assert (robot.status.mode, cause in fault_names(robot)) == ("stopped", True)
    assert ask(robot, Resume()).message == "Driving on."
    assert until_rest(robot).end_error_m < 0.15
    assert robot.status.job.finished
