"""Turns a simulated sweep of a user's roads into chapters of a report."""

from tools.analysis.plots import sweeping
from tools.analysis.report.page import Chapter
from tools.sim.report.summary import score_cards
from tools.sim.scenarios.roads import RoadsResult, RoadsRun


def roads_chapters(run: RoadsRun, result: RoadsResult, introduction: str) -> list[Chapter]:
    ground = run.network.free_ground
    swept = sweeping.swept_picture(run.scorer, run.roads, ground)
    tracks = sweeping.motion_picture(run.scorer, ground, every_s=10.0)
    return [Chapter(f"Seed {result.seed}", [introduction, score_cards(run.score()), swept, tracks])]
