"""The first part of `fieldflock demo`: a whole field, three robots and a person."""

from collections.abc import Callable

import shapely

from tools.analysis.report.page import Block, Chapter
from tools.analysis.report.player import Animation
from tools.planning.plane import rows
from tools.sim.demo.field_run import LINK, OPTIONS, DemoFieldRun
from tools.sim.demo.sections import DemoSection
from tools.sim.report.fieldwork import field_cards, field_table
from tools.sim.scoring.fieldwork import FieldRecord

TITLE = "Three robots work a whole field, and a person walks through"
_PROGRESS_TICKS = 20


def run_field(seed: int, progress: Callable[[float], None]) -> FieldRecord:
    """Plan and drive the field. `progress` hears the share that has been driven."""

    def watch(run: DemoFieldRun) -> None:
        if run.world.ticks % _PROGRESS_TICKS == 0:
            progress(run.share_driven)

    return DemoFieldRun(seed).run_to_end(watch).record()


def field_section(record: FieldRecord, animation: Animation) -> DemoSection:
    table, failure = field_table(record), record.failure()
    area_m2 = shapely.Polygon(rows(record.boundary)).area
    blocks: list[Block] = [
        animation,
        field_cards(record),
        f"The planner was given the boundary of this field of {area_m2:.0f} m², and shared its "
        f"passes and its headland among three skid-steered robots with {OPTIONS.width:g} m "
        "implements. Each runs the pilot that a real robot runs, on its own simulated receiver, "
        "gyrometer, odometry and planar scanner. They settle the right of way among themselves, "
        f"over a WLAN with {LINK}. Only the person's walk is scripted. An arrow points from a "
        "robot to what it slows or waits for.",
        "The plan leaves a strip along the boundary, to keep the implements inside the geofence. "
        "The gaps to the person and between robots count the implements.",
        table,
    ]
    if failure:
        blocks.insert(0, f"This run failed. {failure}")
    return DemoSection(table, [Chapter("Three robots work a field", blocks)], failure)
