"""`fieldflock sim roads`."""

from profiles.errors import UserError
from tools.analysis.report.page import Chapter
from tools.fleet.centre.summary import leftover_lines, skipped_lines, swept_percent
from tools.formats.roads import read_roads
from tools.sim.families.registry import SimOptions, SimOutcome, SimProgress
from tools.sim.scenarios.centre_run import MIN_COVERAGE_PERCENT
from tools.sim.scenarios.roads import NEARLY_ALL_PERCENT, RoadsResult, RoadsRun
from tools.sim.scoring.time_use import TIME_USES

_SHOWN_EVERY_TICKS = 100


def run_roads(options: SimOptions, progress: SimProgress) -> SimOutcome:
    if options.file is None or options.robots is None:
        raise UserError("name the roads and how many ploughs: sim roads FILE --robots N")
    profile, link = options.load_profile("plough"), options.link()
    options.check_report()
    run = RoadsRun(read_roads(options.file), profile, options.robots, options.seed, link)

    def show(run: RoadsRun) -> None:
        if run.world.ticks % _SHOWN_EVERY_TICKS == 0:
            progress.show(f"{run.world.time:.0f} s, {swept_percent(run.centre):.0f} % swept")

    result = run.finish(show)
    conditions = f"Simulated with {result.robots} of profile {profile.name}, {link}, "
    conditions += f"seed {result.seed}."
    lines = [f"{notice.time_s:6.0f} s  {notice.message}" for notice in run.notices]
    lines += [*skipped_lines(result.skipped), *leftover_lines(result.left)]
    lines += [f"{conditions} By the truth:", *_figure_lines(result)]

    def chapters() -> list[Chapter]:
        from tools.sim.report.roads import roads_chapters

        return roads_chapters(run, result, conditions)

    return SimOutcome(f"roads {options.file.name}", result, lines, _failure(result), chapters)


def _figure_lines(result: RoadsResult) -> list[str]:
    lines = [
        f"  completed         {'yes' if result.completed else 'no'}",
        f"  coverage_percent  {result.coverage_percent:.2f}, of {result.area_m2:.0f} m²",
        f"  collisions        {result.collisions}; {result.least_gap_m:.2f} m at the nearest",
        f"  duration_s        {result.duration_s:.0f}, which is {result.time_ratio:g} times the "
        f"least possible {result.least_time_s:.0f} s",
        f"  solve_p99_ms      {result.solve_p99_ms:.1f}",
        "Where the time went, in plough-seconds:",
    ]
    for use, share in result.time_use.items():
        lines.append(f"  {share.plough_s:7.0f} {share.percent:5.1f} %  {TIME_USES[use]}")
    if (after_s := result.after_99_5_percent_s) is not None:
        lines.append(f"The run went on for {after_s:.0f} s after {NEARLY_ALL_PERCENT} % was swept.")
    return lines


def _failure(result: RoadsResult) -> str:
    flaws = {
        "the sweep was not completed": not result.completed,
        f"there were collisions: {result.collisions}": result.collisions > 0,
        f"{result.coverage_percent:.2f} % was swept, less than {MIN_COVERAGE_PERCENT:g} %": (
            result.coverage_percent < MIN_COVERAGE_PERCENT
        ),
    }
    return "; ".join(flaw for flaw, found in flaws.items() if found)
