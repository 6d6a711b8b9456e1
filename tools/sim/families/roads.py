"""`fieldflock sim roads` and `fieldflock sim networks`."""

from profiles.errors import UserError
from tools.analysis.report.page import Chapter
from tools.fleet.centre.jobs import SweepSettings
from tools.fleet.centre.service import check_settings
from tools.fleet.centre.summary import leftover_lines, skipped_lines, swept_percent
from tools.formats.roads import read_roads
from tools.sim.families.registry import SimOptions, SimOutcome, SimProgress
from tools.sim.families.sweeping import MAX_RUNS_DRAWN
from tools.sim.scenarios.centre_run import MIN_COVERAGE_PERCENT
from tools.sim.scenarios.networks import NetworkRun, NetworksSeries, seeded_network
from tools.sim.scenarios.roads import NEARLY_ALL_PERCENT, RoadsResult, RoadsRun
from tools.sim.scoring.time_use import TIME_USES

_SHOWN_EVERY_TICKS = 100
_LONG_RUN_M2 = 5000.0


def run_roads(options: SimOptions, progress: SimProgress) -> SimOutcome:
    if options.file is None or options.robots is None:
        raise UserError("name the roads and how many ploughs: sim roads FILE --robots N")
    profile, link = options.load_profile("plough"), options.link()
    settings = SweepSettings() if options.speed is None else SweepSettings(speed_m_s=options.speed)
    check_settings(settings)
    options.check_report()
    network = read_roads(options.file, options.verge, options.width)
    run = RoadsRun(network, profile, options.robots, options.seed, link, settings)
    said = [*network.notes.lines, *skipped_lines(run.network.skipped)]
    if run.roads.area > _LONG_RUN_M2:
        said.append(f"{run.roads.area:.0f} m² may take hours. `centre --plan-only` is quicker.")
    for line in () if options.as_json else said:
        progress.say(line)
    result = _finish(run, progress)
    conditions = f"Simulated with profile {profile.name}, {link}, seed {result.seed}."
    lines = [f"{notice.time_s:6.0f} s  {notice.message}" for notice in run.notices]
    lines += [*leftover_lines(result.left), f"{conditions} By the truth:", *_figure_lines(result)]
    lines += [result.credit] * bool(result.credit)

    def chapters() -> list[Chapter]:
        from tools.sim.report.roads import roads_chapters

        return roads_chapters(run, result, conditions)

    return SimOutcome(f"roads {options.file.name}", result, lines, _failure(result), chapters)


def run_networks(options: SimOptions, progress: SimProgress) -> SimOutcome:
    profile, link, count = options.load_profile("plough"), options.link(), options.runs or 1
    options.check_report()
    if options.report and count > MAX_RUNS_DRAWN:
        raise UserError(f"a report draws {MAX_RUNS_DRAWN} runs at most")
    runs, chapters, lines = [], [], []
    for seed in range(options.seed, options.seed + count):
        site = seeded_network(seed)
        run = RoadsRun(site.network, profile, site.ploughs, seed, link)
        runs.append(NetworkRun(site.summary, result := _finish(run, progress)))
        lines.append(
            f"  seed {seed:<4} {result.coverage_percent:6.2f} %, {result.collisions} collisions, "
            f"{result.duration_s:4.0f} s, {result.time_ratio:4.1f} times the least"
            f"{'' if result.completed else ', not completed'}: {site.ploughs} on {site.summary}"
        )
        if options.report:  # at once, so that the run's large traces can go
            from tools.sim.report.roads import network_chapter

            chapters.append(network_chapter(run, result, site.summary))
    series = NetworksSeries.of(runs)
    lines += [
        f"Simulated with profile {profile.name}, {link}. By the truth:",
        f"  completed      {series.completed_runs} of {count}",
        f"  coverage       {series.coverage_percent:.2f} % at worst",
        f"  collisions     {series.collisions}; {series.least_gap_m:.2f} m at the nearest",
        f"  solves         {series.solve_p99_ms:.1f} ms at p99, in the worst run",
    ]
    if series.completed_runs:
        lines.append(
            f"  duration       {series.median_time_ratio} times the least possible at the median "
            f"of those completed, {series.worst_time_ratio} at worst"
        )
    failed = ", ".join(str(each.result.seed) for each in runs if not each.result.as_expected)
    failure = failed and f"a network was not swept as expected, with --seed {failed}"
    return SimOutcome("networks", series, lines, failure, lambda: chapters)


def _finish(run: RoadsRun, progress: SimProgress) -> RoadsResult:
    def show(run: RoadsRun) -> None:
        if run.world.ticks % _SHOWN_EVERY_TICKS == 0:
            swept = swept_percent(run.centre)
            progress.show(f"Seed {run.seed}: {run.world.time:.0f} s, {swept:.0f} % swept")

    return run.finish(show)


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
