"""The options of `fieldflock sim`, and each scenario family's names and refused options.

A family is an entry here, and a function `(SimOptions, SimProgress) -> SimOutcome` in this package,
whose module is imported only when the family is chosen.
"""

from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name
from typing import NamedTuple, Protocol

from msgspec import Struct

from agent.schema.jobs import check_tolerance
from profiles.errors import UserError, plain
from profiles.loader import load_profile, override, parse_setting
from profiles.schema import Profile
from tools.analysis.report.page import Chapter, check_destination
from tools.sim.models.wlan import GOOD_LINK, LinkModel
from tools.sim.scenarios.team import find_team, team_catalogue

_MAX_DELAY_MS = 5000


class SimOptions(Struct, frozen=True, kw_only=True):
    """The command's options as they were typed, in the units that its help gives."""

    name: str | None
    as_json: bool
    profile: str | None
    path: Path | None
    seed: int
    speed: float | None
    offset: float
    tolerance: float | None
    law: str | None
    no_observer: bool
    no_prediction: bool
    settings: list[str] | None
    wear: list[str] | None
    report: Path | None
    faults: list[str] | None
    fence: Path | None
    approach: bool
    returns: bool
    parked: str | None
    runs: int | None
    fleet: bool
    robots: int | None
    loss: float | None
    delay: float | None
    jitter: float | None
    cuts: list[str] | None
    file: Path | None = None
    width: float | None = None
    verge: float | None = None

    def profile_changes(self) -> dict[str, object]:
        changes = dict(parse_setting(setting) for setting in self.settings or ())
        if self.law:
            changes["control.law"] = self.law
        if self.no_observer:
            changes["control.observer"] = False
        if self.no_prediction:
            changes["control.prediction"] = False
        return changes

    def load_profile(self, default: str) -> Profile:
        return override(load_profile(self.profile or default), self.profile_changes())

    def link(self) -> LinkModel:
        """Return the WLAN's model, from per cent and milliseconds."""
        loss, jitter = self.loss or 0.0, self.jitter or 0.0
        delay = 1000 * GOOD_LINK.delay_s if self.delay is None else self.delay
        if not 0 <= loss <= 100:
            raise UserError(f"--loss must be from 0 to 100 %, not {loss:g}")
        if 0 < loss < 1:
            advice = f"for a share of {loss:g}, write {100 * loss:g}"
            raise UserError(f"--loss is in per cent, and at least 1: {advice}")
        if not 0 <= delay <= _MAX_DELAY_MS:
            raise UserError(f"--delay must be from 0 to {_MAX_DELAY_MS} ms, not {delay:g}")
        if not 0 <= jitter <= delay:
            limits = f"from 0 to the --delay of {delay:g} ms"
            raise UserError(f"--jitter must be {limits}, not {jitter:g}")
        return LinkModel(loss=loss / 100, delay_s=delay / 1000, jitter_s=jitter / 1000)

    def check_report(self) -> None:
        """Refuse a report that could not be written, before a long run rather than after it."""
        if self.report:
            check_destination(self.report)


class SimProgress(Protocol):
    def show(self, text: str) -> None:
        """Show a line that the next one replaces."""

    def say(self, text: str) -> None:
        """Show a line that stays."""


class SimOutcome(Struct, frozen=True):
    name: str  # of the scenario
    result: Struct  # for --json
    lines: list[str]  # for a terminal
    failure: str  # empty if all went as the scenario expects
    chapters: Callable[[], list[Chapter]] = list  # drawn only if asked for: matplotlib is slow


def unexpected(as_expected: bool, ending: str) -> str:
    """Return the `failure` of a run that ended in this way."""
    return "" if as_expected else f"the run did not end as the scenario expects. {plain(ending)}"


class UnsupportedOptions(NamedTuple):
    """Fields of `SimOptions` that a family refuses, and what the user is then told."""

    message: str
    unless_zero: tuple[str, ...]
    even_zero: tuple[str, ...] = ()

    def check(self, options: SimOptions) -> None:
        given = any(getattr(options, name) is not None for name in self.even_zero)
        if given or any(getattr(options, name) for name in self.unless_zero):
            raise UserError(self.message)


class ScenarioFamily(NamedTuple):
    function: str  # as module:name
    matches: Callable[[str, SimOptions], bool]  # it is given the name in lower case
    unsupported: tuple[UnsupportedOptions, ...]
    hint: str = ""  # for one that the catalogue does not list


_OF_ONE_ROBOT = ("path", "offset", "faults", "fence")
_NO_WEAR = UnsupportedOptions("--wear is for a scenario of one robot or of a formation", ("wear",))
_NO_LINK = UnsupportedOptions(
    f"--loss, --delay, --jitter and --cut are for a team:\n{team_catalogue()}",
    ("cuts",),
    ("loss", "delay", "jitter"),
)
_NO_TRANSIT = UnsupportedOptions(
    "--approach, --return and --parked are for the scenarios of one robot",
    ("approach", "returns", "parked"),
)
_NOT_FOR_TEAMS = UnsupportedOptions(
    "--path, --speed, --offset, --fault, --fence and --runs are not for a team",
    (*_OF_ONE_ROBOT, "runs"),
    ("speed",),
)
_DRAWN_AT_RANDOM = UnsupportedOptions(
    "a campaign draws its own runs; it takes --runs, --seed, --profile and --set",
    (*_OF_ONE_ROBOT, "speed", "law", "report"),
)
_DRAWS_ITS_FLEET = UnsupportedOptions(
    "the fleet campaign draws its own machines and links; it takes --runs, --seed and --json",
    (
        *_OF_ONE_ROBOT,
        "profile",
        "settings",
        "law",
        "no_observer",
        "no_prediction",
        "report",
        "cuts",
    ),
    ("speed", "loss", "delay", "jitter"),
)
_DRAWS_ITS_OUTAGES = _DRAWS_ITS_FLEET._replace(
    message="outages draws its own machines and courses; it takes --runs, --seed and --json"
)
_NOT_FOR_ROADS = UnsupportedOptions(
    "roads takes no --path, --offset, --fault, --fence, --runs or --cut",
    (*_OF_ONE_ROBOT, "runs", "cuts"),
)


def _fixed_site(name: str) -> UnsupportedOptions:
    message = f"{name} takes no --path, --speed, --offset, --fault, --fence, --robots or --cut"
    return UnsupportedOptions(message, (*_OF_ONE_ROBOT, "robots", "cuts"), ("speed",))


# The first that matches is run. `find_team` refuses --robots for those below it, too.
FAMILIES = (
    ScenarioFamily(
        "sweeping:run_dead_end",
        lambda name, _: name in ("dead-end", "dead_end"),
        (_fixed_site("dead-end"), _NO_WEAR),
        "Ploughs that turn in a narrow road: fieldflock sim dead-end",
    ),
    ScenarioFamily(
        "sweeping:run_airport",
        lambda name, _: name == "airport",
        (_fixed_site("airport"), _NO_WEAR),
        "Ploughs and their command centre: fieldflock sim airport",
    ),
    ScenarioFamily(
        "roads:run_roads",
        lambda name, _: name == "roads",
        (_NOT_FOR_ROADS, _NO_WEAR),
        "Ploughs on your own roads: fieldflock sim roads FILE --robots 3",
    ),
    ScenarioFamily(
        "roads:run_networks",
        lambda name, _: name == "networks",
        (_fixed_site("networks"), _NO_WEAR),
        "Ploughs on seeded networks of roads: fieldflock sim networks --runs 30",
    ),
    ScenarioFamily(
        "driving:run_team",
        lambda name, given: bool(find_team(name, given.robots)),
        (_NOT_FOR_TEAMS,),
    ),
    ScenarioFamily(
        "fleet:run_fleet_campaign",
        lambda name, given: name == "campaign" and given.fleet,
        (_DRAWS_ITS_FLEET, _NO_WEAR),
        "Robots that meet, with random faults: fieldflock sim campaign --fleet --runs 100",
    ),
    ScenarioFamily(
        "driving:run_campaign",
        lambda name, _: name == "campaign",
        (_NO_LINK, _DRAWN_AT_RANDOM, _NO_WEAR),
        "Random faults, fences and orders: fieldflock sim campaign --runs 100",
    ),
    ScenarioFamily(
        "people:run_encounters",
        lambda name, _: name == "encounters",
        (_NO_LINK, _DRAWN_AT_RANDOM, _NO_WEAR),
        "People in the way of robots with scanners: fieldflock sim encounters --runs 100",
    ),
    ScenarioFamily(
        "people:run_empty_field",
        lambda name, _: name in ("empty-field", "empty_field"),
        (_NO_LINK, _DRAWN_AT_RANDOM, _NO_WEAR),
        "Rough ground, dust and posts, with nothing to stop for: fieldflock sim empty-field",
    ),
    ScenarioFamily(
        "reception:run_outages",
        lambda name, _: name == "outages",
        (_DRAWS_ITS_OUTAGES,),
        "Float, gaps and false fixes, against the error bound: fieldflock sim outages",
    ),
    ScenarioFamily("driving:run_solo", lambda *_: True, (_NO_LINK,)),
)


def run_scenario(options: SimOptions, progress: SimProgress) -> SimOutcome:
    """Run the scenario that the options name, if its family takes those options."""
    options.profile_changes()  # a malformed --set is named first
    name = (options.name or "").lower()
    check_tolerance(options.tolerance)
    if options.fleet and name != "campaign":
        raise UserError("--fleet is for `sim campaign`")
    if options.file and name != "roads":
        raise UserError("only `sim roads` takes a file; for a path of your own, add --path")
    if name != "roads" and (options.width, options.verge) != (None, None):
        raise UserError("--width and --verge are for `sim roads`")
    family = next(each for each in FAMILIES if each.matches(name, options))
    if options.tolerance and family is not FAMILIES[-1]:
        raise UserError("--tolerance is for a scenario of one robot")
    alone = family is FAMILIES[-1]
    for rule in family.unsupported if alone else (*family.unsupported, _NO_TRANSIT):
        rule.check(options)
    outcome: SimOutcome = resolve_name(f"{__package__}.{family.function}")(options, progress)
    return outcome
