"""The table of suites. A new one is its modules, and an entry here."""

from tools.benchmark import team_accuracy, team_cost, team_cuts
from tools.benchmark.suite import Suite

SUITES = {
    "formation": Suite(
        "gaps over a lossy WLAN and down a column, cuts of the link, and the cost of peers",
        {
            "links": team_accuracy.links,
            "column": team_accuracy.long_column,
            "cuts": team_cuts.cuts,
            "cost": team_cost.cost,
        },
    ),
}
