"""Dropped files give the jobs and the figures that the verbs give."""

import json
import re
import shutil
from pathlib import Path

import pytest
from msgspec.structs import replace

from agent.geometry.geodesy import to_plane, to_wgs84
from tests.agent.driving import scenario_of
from tests.daemon.fakes import pose_at
from tests.tools.analysis.logs.logged import LoggedRobot
from tests.tools.analysis.map.controlled import HOME, field_geojson, row_csv
from tools.analysis.map.control.estimates import job_duration_s
from tools.analysis.map.control.messages import PreviewSettings
from tools.analysis.map.control.preview import PreviewRobot, preview_files
from tools.analysis.plan_output import write_field_plan
from tools.formats.jobs import path_job
from tools.planning.coverage.options import CoverageOptions
from tools.sim.bench.files import write_path
from tools.sim.models.course import arc, straight


@pytest.fixture
def preview(aroco, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(files, east=(0.0,), profile=aroco, **settings):
        for name, text in files.items():
            if text is not None:
                Path(name).write_text(text)
        poses = [pose_at(0, lon=to_wgs84(HOME, each, 0.0)[1]) for each in east]
        robots = [
            PreviewRobot(f"at {e:g}", "r", profile, p) for e, p in zip(east, poses, strict=True)
        ]
        return preview_files(list(files), PreviewSettings((), page="p", **settings), robots)

    return run


def test_a_path_is_the_job_that_follow_makes(preview, aroco):
    result = preview({"row.csv": row_csv()})
    (job,) = result.jobs
    assert replace(job.job, id="") == replace(path_job(Path("row.csv"), aroco), id="")
    assert (result.kind, result.warnings) == ("path", ["row.csv has no geofence."])


def test_the_duration_of_a_path_is_what_the_simulator_takes(aroco, tmp_path):
    scenario = scenario_of(straight(8, 2.0), arc(6, 60, 1.5))
    job = path_job(write_path(tmp_path, scenario.waypoints(0)), aroco)
    robot = LoggedRobot(tmp_path / "log", aroco, "r1", scenario)
    robot.set_off()
    assert robot.run_until(lambda: robot.status.job.finished, 60)
    robot.close()
    driven_s = 0.1 * sum(out.status.mode == "driving" for _, out in robot.ticks)
    assert job_duration_s(job, aroco) == pytest.approx(driven_s, rel=0.25)


@pytest.mark.slow
def test_a_field_is_planned_as_by_the_verb_and_its_plans_give_the_same_figures(preview, aroco):
    outline = preview({"plot.geojson": field_geojson()})
    assert (outline.kind, outline.jobs, len(outline.outline.fence)) == ("field", [], 1)
    assert "0.12 ha" in outline.summary[0]

    planned = preview({"plot.geojson": None}, (-50, 50), width_m=4.0, speed_m_s=1.5)
    options = CoverageOptions(width=4.0, speed=1.5, robots=2)
    report = write_field_plan(
        Path("plot.geojson"), None, aroco, options, Path("p.geojson"), None
    ).report
    assert planned.summary[0] == f"{report.title}."
    starts = {}
    for job, part in zip(planned.jobs, report.robots, strict=True):
        own = path_job(Path(part.file), aroco)
        assert (job.job.route, job.job.work, job.job.fence) == (own.route, own.work, own.fence)
        starts[job.robot] = to_plane(HOME, part.start_lat, part.start_lon)[0]
    assert starts["at -50"] < starts["at 50"]

    dropped = preview({"p-1.geojson": None, "p-2.geojson": None}, (-50, 50), width_m=4.0)
    shares = [float(re.search(r"([\d.]+) %", line)[1]) for line in dropped.summary[:2]]
    assert sum(shares) == pytest.approx(report.field_covered_percent, abs=1.0)
    for job, before in zip(dropped.jobs, planned.jobs, strict=True):
        assert job.robot == before.robot
        assert job.duration_s == pytest.approx(before.duration_s, rel=0.1)


def test_a_file_of_several_things_asks_which(preview):
    ring = json.loads(field_geojson())
    line = {"type": "LineString", "coordinates": ring["coordinates"][0][:2]}
    features = [{"type": "Feature", "properties": {}, "geometry": g} for g in (line, line, ring)]
    files = {"farm.geojson": json.dumps({"type": "FeatureCollection", "features": features})}
    result = preview(files)
    assert [choice.value for choice in result.choices] == ["path#1", "path#2", "field#3"]
    assert (result.jobs, "Choose which" in result.error) == ([], True)
    assert preview(files, choice="path#2").jobs[0].job.length == pytest.approx(30, abs=0.01)
    assert preview(files, choice="field#3").outline
    assert "Choose which" in preview(files, choice="path#../x").error


def test_a_path_in_metres_asks_for_its_origin(preview):
    files = {"local.csv": "x,y\n0,0\n5,0\n10,0\n"}
    assert preview(files).needs_origin
    assert preview(files, origin="46.0, 3.0").jobs[0].job.origin.lat == pytest.approx(46)
    assert "is not an origin" in preview(files, origin="here").error


def test_the_parts_of_a_shapefile_are_one_field(preview, shared):
    parts = [shared / "inputs" / f"plot_l93.{end}" for end in ("dbf", "prj", "shp", "shx")]
    result = preview({Path(shutil.copy(part, ".")).name: None for part in parts})
    assert (result.kind, result.error, bool(result.outline)) == ("field", "", True)


def test_a_plan_that_the_robot_would_refuse_is_drawn_with_the_reason(preview, shared):
    (job,) = preview({"p.geojson": (shared / "inputs/plan_leaves_fence.geojson").read_text()}).jobs
    assert job.drawing.path
    assert "fence" in job.problem or "boundary" in job.problem


@pytest.mark.parametrize(
    ("files", "settings", "message"),
    [
        ({"a.csv": ""}, {}, "a.csv is empty."),
        ({".shp": ""}, {}, ".shp is empty."),
        ({"team.toml": "format = 1"}, {}, "`fieldflock formation`"),
        ({"a.csv": row_csv(), "b.csv": row_csv()}, {}, "Choose 2 robots, not 1."),
        ({"a.csv": row_csv()}, {"speed_m_s": 99.0}, "The speed must be from 0.1"),
        ({"a.json": field_geojson()}, {"width_m": 0.0}, "The width must be from 0.25"),
    ],
)
def test_bad_input_is_named(preview, files, settings, message):
    result = preview(files, **settings)
    assert message in result.error
    assert result.jobs == []
