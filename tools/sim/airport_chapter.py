"""The report of a run at the airport."""

from tools.report.page import Chapter, Table
from tools.sim.airport import AirportResult, AirportRun
from tools.sim.sweeping_drawing import motion_picture, score_cards, swept_picture


def airport_chapter(run: AirportRun, result: AirportResult) -> Chapter:
    network, witness, discs = run.network, run.witness, [run.crossing.disc]
    half = result.duration_s / 2
    motions = [
        motion_picture(
            witness, network.ground, discs, 5.0, span, f"From {span[0]:.0f} to {span[1]:.0f} s."
        )
        for span in ((0.0, half), (half, result.duration_s))
    ]
    story = [(f"{notice.time_s:.0f} s", notice.message) for notice in run.notices]
    return Chapter(
        f"Seed {result.seed}",
        [
            score_cards(run.score()),
            swept_picture(witness, network.surface, network.ground),
            *motions,
            Table(("Time", "What the centre said"), story, prose=True),
        ],
    )
