"""The chapter of a team's work in a field: its replay, its events and its figures."""

from tools.analysis.report.page import Cards, Table
from tools.analysis.report.player import Animation, Caption
from tools.sim.report.field_picture import (
    INK,
    PERSON_COLOUR,
    SPEED,
    colour_of,
    draw_field,
    still_tick,
)
from tools.sim.report.summary import centimetres
from tools.sim.robot import TICK_S
from tools.sim.scoring.fieldwork import PERSON, FieldRecord, Wait


def _wait_captions(wait: Wait, record: FieldRecord, colour: str) -> list[Caption]:
    name, cause, at_s = wait.robot, wait.cause, TICK_S * wait.first
    if wait.for_peer:
        how = f"stands for {wait.stood_s:.0f} s" if wait.stood_s >= 1 else "slows"
        return [Caption(at_s, f"{name} gives way to {cause}, and {how}", colour)]
    colour = PERSON_COLOUR if cause == PERSON else colour
    if not wait.at_rest:
        return [Caption(at_s, f"{name} sees {cause}, and slows", colour)]
    captions = [Caption(at_s, f"{name} sees {cause}, and stops", colour)]
    if wait.after < len(record.person):
        captions.append(Caption(TICK_S * wait.after, f"{name} drives on by itself", colour))
    return captions


def captions(record: FieldRecord) -> list[Caption]:
    found = [Caption(0.0, "Each robot gets its plan", INK)]
    for index, robot in enumerate(record.robots):
        for wait in robot.waits():
            found += _wait_captions(wait, record, colour_of(index))
        if robot.ticks[-1].finished:
            at_s = TICK_S * [tick.finished for tick in robot.ticks].index(True)
            found.append(Caption(at_s, f"{robot.name} has finished", colour_of(index)))
    return sorted(found, key=lambda caption: caption.at_s)


def field_animation(record: FieldRecord) -> Animation:
    return Animation(
        svg=draw_field(record),
        length_s=TICK_S * len(record.person),
        speed=SPEED,
        still_s=TICK_S * still_tick(record),
        captions=captions(record),
    )


def _times(waits: list[Wait]) -> str:
    return f"{len(waits)}, at rest for {sum(wait.stood_s for wait in waits):.0f} s in all"


def field_cards(record: FieldRecord) -> Cards:
    work = record.work
    return Cards(
        [
            ("of the field worked", f"{work.field_covered_percent:.1f} %"),
            ("least gap between robots", f"{work.least_outline_distance_m:.2f} m"),
            ("least gap to the person", f"{record.least_person_gap_m():.2f} m"),
        ]
    )


def field_table(record: FieldRecord) -> Table:
    work, waits = record.work, record.waits()
    stops = [wait for wait in waits if wait.at_rest and not wait.for_peer]
    rms, worst = centimetres(record.lateral_rms_m()), centimetres(work.lateral_max_m)
    rows = [
        (
            "Field worked",
            f"{work.field_covered_percent:.1f} %, of {record.planned_percent:.1f} % planned",
        ),
        ("Time taken", f"{work.duration_s:.0f} s"),
        ("Lateral error while working", f"{rms} rms, {worst} worst"),
        ("Least gap between robots", f"{work.least_outline_distance_m:.2f} m"),
        ("Least gap to the person", f"{record.least_person_gap_m():.2f} m"),
        ("Least gap from a body to the geofence", f"{work.least_clearance_m:.2f} m"),
        ("Times that one gave way to another", _times([wait for wait in waits if wait.for_peer])),
        ("Stops for the person", _times([wait for wait in stops if wait.cause == PERSON])),
        ("Stops for anything else", str(sum(wait.cause != PERSON for wait in stops))),
    ]
    return Table(("Quantity", "true value"), rows)
