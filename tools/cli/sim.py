"""`fieldflock sim`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from profiles.errors import UserError, plain
from tools.analysis.report.page import write_report
from tools.cli.device_options import SetOption
from tools.cli.options import (
    JsonOption,
    OffsetOption,
    SimulatedMachineOption,
    ToleranceOption,
    WearOption,
)
from tools.cli.road_options import RobotsOption, VergeOption, WidthOption
from tools.cli.terminal import ProgressLine, show_result
from tools.sim.families.registry import FAMILIES, SimOptions, run_scenario
from tools.sim.scenarios.team import full_catalogue


def command(
    name: Annotated[
        str | None, Argument(metavar="SCENARIO", help="Leave it out to list them.")
    ] = None,
    file: Annotated[
        Path | None, Argument(metavar="ROADS", help="For `roads`: GeoJSON or OpenStreetMap.")
    ] = None,
    as_json: JsonOption = False,
    profile: SimulatedMachineOption = None,
    path: Annotated[
        Path | None, Option(metavar="FILE", help="Drive your own path, on the scenario's ground.")
    ] = None,
    seed: Annotated[int, Option(min=0, max=2**32, metavar="N", help="Chooses the noise.")] = 0,
    speed: Annotated[
        float | None, Option(metavar="M/S", help="In place of the path's speeds.")
    ] = None,
    offset: OffsetOption = 0.0,
    tolerance: ToleranceOption = None,
    law: Annotated[
        Literal["preview", "lenain", "pursuit", "stanley", "pid"] | None,
        Option(help="In place of the profile's law."),
    ] = None,
    no_observer: Annotated[bool, Option("--no-observer", help="Take sideslip as zero.")] = False,
    no_prediction: Annotated[
        bool, Option("--no-prediction", help="Do not steer ahead of curves (lenain only).")
    ] = False,
    settings: SetOption = None,
    wear: WearOption = None,
    report: Annotated[
        Path | None, Option(metavar="FILE", help="Write an HTML report with plots.")
    ] = None,
    faults: Annotated[
        list[str] | None,
        Option(
            "--fault",
            metavar="NAME@SECONDS[+DURATION]",
            help="Inject a fault, timed from the order. Repeatable; a wrong name lists them.",
        ),
    ] = None,
    fence: Annotated[Path | None, Option(metavar="FILE", help="A boundary to stay inside.")] = None,
    approach: Annotated[
        bool, Option("--approach", help="Park away from the path, and drive to its start first.")
    ] = False,
    returns: Annotated[
        bool, Option("--return", help="At the end, drive back to where it was parked.")
    ] = False,
    parked: Annotated[
        str | None,
        Option(
            metavar="EAST,NORTH,DEG",
            help="Where it is parked: metres from the path's start, and its compass heading.",
        ),
    ] = None,
    runs: Annotated[
        int | None,
        Option(
            min=1,
            max=1_000_000,
            metavar="N",
            help="How many seeds of a campaign, `dead-end`, `airport` or `networks`.",
        ),
    ] = None,
    fleet: Annotated[
        bool, Option("--fleet", help="In `campaign`: several robots that meet, on a faulty link.")
    ] = False,
    robots: RobotsOption = None,
    loss: Annotated[
        float | None, Option(metavar="PERCENT", help="The share of a team's messages that is lost.")
    ] = None,
    delay: Annotated[
        float | None, Option(metavar="MS", help="How late a team's messages come.")
    ] = None,
    jitter: Annotated[
        float | None, Option(metavar="MS", help="Either way round the delay.")
    ] = None,
    cuts: Annotated[
        list[str] | None,
        Option(
            "--cut",
            metavar="[ROBOT[:TO]@]SECONDS[+DURATION]",
            help="Cut a team's WLAN: for all, for one robot, or one way. Repeatable.",
        ),
    ] = None,
    width: WidthOption = None,
    verge: VergeOption = None,
) -> None:
    """Run the pilot against simulated vehicles, faster than real time."""
    options = SimOptions(**locals())  # first, while the parameters are the only locals
    if name is None and path is None:
        if as_json:
            raise UserError(f"name a scenario:\n{full_catalogue()}")
        print(f"Usage: fieldflock sim SCENARIO [OPTIONS]\n\nScenarios:\n{full_catalogue()}")
        print("", *(family.hint for family in FAMILIES if family.hint), sep="\n")
        return
    with ProgressLine() as progress:
        outcome = run_scenario(options, progress)
    show_result(outcome.result, outcome.lines, as_json)
    if report:
        from tools.sim.report.chapters import SIMULATED  # matplotlib is slow to load

        write_report(report, f"fieldflock sim {outcome.name}", SIMULATED, outcome.chapters())
        if not as_json:
            print(plain(f"Report with plots: {report}"))
    if outcome.failure:
        raise UserError(outcome.failure)
