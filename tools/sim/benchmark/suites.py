"""The table of suites. A new one is its modules, and an entry here."""

from tools.sim.benchmark import (
    endurance,
    formation,
    peer_cost,
    terrain_physics,
    tick_cost,
    tracking,
)
from tools.sim.benchmark.suite import Suite

DEFAULT_SUITE = "tracking"
SUITES = {
    DEFAULT_SUITE: Suite(
        "the default law against tuned baselines, its margin, and the time of a tick",
        {"laws": tracking.laws, "margin": tracking.margins, "ticks": tick_cost.ticks},
    ),
    "formation": Suite(
        "gaps over a lossy WLAN and down a column, cuts of the link, and the cost of peers",
        {
            "links": formation.links,
            "column": formation.long_column,
            "cuts": formation.cuts,
            "cost": peer_cost.cost,
            "load": peer_cost.load,
        },
    ),
    "terrain": Suite(
        "the time of a tick with a map, and 100 rough fields in MuJoCo (about 5 minutes)",
        {"ticks": tick_cost.terrain_ticks, "physics": terrain_physics.physics},
    ),
    "endurance": Suite(
        "two real daemons' timing, memory and CPU over a 20-minute field job, on an idle computer",
        {"drive": endurance.drive},
    ),
}
