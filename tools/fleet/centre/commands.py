"""What the operator can type while the centre runs."""

from collections.abc import Callable
from math import hypot, isfinite

from agent.geometry.geodesy import to_plane
from agent.schema.sweep import MAX_PLACED_OBSTACLES
from agent.schema.vehicles import SEEN_PREFIX, Obstacle
from profiles.errors import UserError, quoted, suggestion
from tools.fleet.centre.dispatcher import Dispatcher
from tools.fleet.centre.summary import summary_lines, summary_of
from tools.planning.allocation.geometry import point

COMMANDS = {
    "close": "close ROAD",
    "open": "open ROAD",
    "obstacle": "obstacle NAME LAT LON RADIUS_M [EAST_M_S NORTH_M_S]",
    "clear": "clear OBSTACLE|ROBOT",
    "stands": "stands ROBOT [LAT LON]",
    "admit": "admit ROBOT",
    "status": "status",
    "help": "help",
}
NEAR_ROADS_M = 200.0
_POINTED_OUT_WITHIN_M = 0.2


def handle_command(centre: Dispatcher, line: str) -> str:
    """Carry out a typed line and return the answer. On UserError nothing has changed."""
    verb, *words = line.split() or ["help"]
    verb = verb.lower()
    match verb, words:
        case "close", [_, *_]:
            closed = _each_road(centre, words, centre.close)
            return f"{closed} is closed. Ploughs that stand on it will leave it."
        case "open", [_, *_]:
            return f"{_each_road(centre, words, centre.reopen)} is open."
        case "obstacle", [name, *numbers] if len(numbers) in (3, 5):
            return _obstacle(centre, name, numbers)
        case "clear", [name]:
            return _clear(centre, name)
        case "stands", [name, *numbers] if len(numbers) in (0, 2):
            return _stands(centre, _robot(centre, name), numbers)
        case "admit", [name]:
            return _admit(centre, _robot(centre, name))
        case "status", []:
            return "\n".join(summary_lines(summary_of(centre)))
        case "help", _:
            return "\n".join(["Type one of:", *(f"  {form}" for form in COMMANDS.values())])
    if verb in COMMANDS:
        raise UserError(f"write it as: {COMMANDS[verb]}")
    raise UserError(f"{quoted(verb)} is not a command. {suggestion(verb, COMMANDS)}")


def _each_road(centre: Dispatcher, words: list[str], act: Callable[[str], None]) -> str:
    """Act on a road, or on all the pieces of a street, and return what to call that."""
    wanted, network = " ".join(words), centre.network
    if not (names := network.named(wanted) or network.named(wanted.strip("'\""))):
        raise UserError(f"there is no road {quoted(wanted)}. {suggestion(wanted, network.roads)}")
    for name in names:
        act(name)
    street = network.roads[names[0]].street
    return names[0] if len(names) == 1 else f"{street}, in its {len(names)} pieces,"


def _robot(centre: Dispatcher, name: str) -> str:
    if name not in centre.ledger.robots:
        raise UserError(f"there is no robot {quoted(name)}. {suggestion(name, centre.vehicles)}")
    return name


def _number(word: str) -> float:
    try:
        number = float(word.rstrip(",").replace(",", "."))
    except ValueError:
        number = float("nan")
    if not isfinite(number):
        raise UserError(f"{quoted(word)} is not a number")
    return number


def _place(centre: Dispatcher, words: list[str]) -> tuple[float, float]:
    lat, lon = (_number(word.strip("()")) for word in words)
    east, north = to_plane(centre.network.origin, lat, lon)
    near = isfinite(east + north)
    if not (near and centre.network.ground.distance(point(complex(east, north))) <= NEAR_ROADS_M):
        raise UserError(
            f"({lat:g}, {lon:g}) is more than {NEAR_ROADS_M:g} m from the roads. "
            "Give the latitude first, in degrees."
        )
    return east, north


def _obstacle(centre: Dispatcher, name: str, words: list[str]) -> str:
    radius, *velocity = map(_number, words[2:])
    if len(name) > 32 or not name.isprintable() or name in centre.vehicles:
        raise UserError("an obstacle needs a name of up to 32 characters that no robot has")
    if name.startswith(SEEN_PREFIX):
        raise UserError(f"names that begin with {SEEN_PREFIX} are for what the ploughs see")
    if not 0 < radius <= 100 or hypot(*velocity) > 50:
        raise UserError("an obstacle's radius is above 0 and up to 100 m, its speed up to 50 m/s")
    told = (each.id for each in centre.ledger.obstacles.values() if not each.seen)
    if len({name, *centre.moving, *told}) > MAX_PLACED_OBSTACLES:
        raise UserError(
            f"the limit is {MAX_PLACED_OBSTACLES} obstacles. Draw the fixed ones on the map."
        )
    centre.place_obstacle(Obstacle(name, *_place(centre, words[:2]), radius, *velocity))
    return f"The ploughs keep clear of {name}."


def _clear(centre: Dispatcher, name: str) -> str:
    if name in centre.moving or name in centre.ledger.obstacles:
        centre.place_obstacle(Obstacle(name, 0.0, 0.0, 0.0))
        return f"{name} is gone."
    if name not in centre.vehicles:
        known = [*centre.moving, *centre.ledger.obstacles, *centre.vehicles]
        raise UserError(f"there is no obstacle or robot {quoted(name)}. {suggestion(name, known)}")
    entry = centre.ledger.robots[name]
    if entry.place and not centre.fleet.silent_s(name):
        raise UserError(f"{name} answers, and tells where it is by itself")
    entry.removed, entry.out = True, entry.out or "it was taken off the roads"
    centre.clear_setbacks()
    return f"{name} is off the roads."


def _stands(centre: Dispatcher, name: str, words: list[str]) -> str:
    entry = centre.ledger.robots[name]
    if not centre.fleet.silent_s(name):
        raise UserError(f"{name} answers, and tells where it is by itself")
    if words:
        entry.place, entry.doubt_m = _place(centre, words), _POINTED_OUT_WITHIN_M
    if entry.place is None:
        raise UserError(f"{name} has never told where it is: add LAT LON")
    entry.seen_standing, entry.out = True, entry.out or "it fell silent"
    return f"The ploughs keep clear of {name} at {centre.network.where(complex(*entry.place))}."


def _admit(centre: Dispatcher, name: str) -> str:
    status = centre.fleet.statuses.get(name)
    if status is None or centre.fleet.silent_s(name):
        raise UserError(f"{name} does not answer")
    if status.mode != "idle":
        raise UserError(f"{name} still holds a job. Use `fieldflock resume` or `cancel` on it.")
    centre.fleet.admit(name)
    centre.clear_setbacks()
    return f"{name} will be given work."
