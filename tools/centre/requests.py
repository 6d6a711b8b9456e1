"""What the centre asks of a person, once the ploughs have done all that they can."""

from typing import NamedTuple

from tools.centre.centre import Centre

_WORTH_OPENING_M2 = 1.0


class Request(NamedTuple):
    subject: str  # the road, robot or obstacle
    message: str


def requests(centre: Centre) -> list[Request]:
    """For roads that are closed or cut off. The patch round an obstacle is not waited for."""
    if not centre.finished:
        return []
    ledger, swept = centre.ledger, centre.swept()
    found = {
        name: f"{name} is closed, and is not yet swept. Type: open {name}"
        for name in ledger.closed
        if centre.network.own[name].difference(swept).area > _WORTH_OPENING_M2
    }
    cut_off = [each for each in centre.leftovers() if each.cause == "unreachable"]
    for name in dict.fromkeys(each.barred_by for each in cut_off):
        beyond = [each for each in cut_off if each.barred_by == name]
        roads = ", ".join(dict.fromkeys(each.road for each in beyond))
        trouble = f"{name} cuts off {sum(each.area_m2 for each in beyond):.0f} m² of {roads}."
        if name in ledger.robots:
            found[name] = (
                f"{trouble} Mend it, or tow it away. Once it has gone, and if it is switched off, "
                f"type: clear {name}"
            )
        elif name in ledger.obstacles:
            found[name] = f"{trouble} When it has gone, type: clear {name}"
    return [Request(*each) for each in found.items()]


def ask(centre: Centre) -> list[Request]:
    """Tells each, and again every so often."""
    asked = requests(centre)
    for each in asked:
        centre.notices.remind("waiting", each.subject, each.message)
    return asked
