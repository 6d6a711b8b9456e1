"""The driver of a tractor, who works the pedals, and steers whenever fieldflock does not."""

from drivers.readings import Command
from profiles.schema import Profile
from tools.sim.course import Course
from tools.sim.hand import HandDriver
from tools.sim.machine import Machine

_REACTION_S = 0.7


class Person:
    """Sets off once the steering is engaged, keeps to the course's speeds, and brakes a moment
    after it lets go. `speed` and `steering` override that habit."""

    def __init__(self, course: Course, profile: Profile) -> None:
        self._hand = HandDriver(course, profile)
        self._steered_at: float | None = None
        self.speed: float | None = None
        self.steering: float | None = None

    def drive(self, machine: Machine, board: Command, own: Command | None) -> Command:
        """`own` is what they would do if asked to drive the course themselves."""
        truth = machine.plant.truth
        if board.engaged:
            self._steered_at = truth.time
        habit = own or self._hand.drive(truth, machine.scorer.marks[-1])
        going = self._steered_at is not None and truth.time - self._steered_at < _REACTION_S
        speed = habit.speed if going or own else 0.0
        # Their hands reach the wheel when their foot reaches the brake.
        held = truth.steering - machine.plant.steering_offset
        steering = habit.steering if own or (truth.speed and not going) else held
        steering = steering if self.steering is None else self.steering
        return Command(
            speed if self.speed is None else self.speed,
            board.steering if board.engaged else steering,
            engaged=True,
            implement=board.implement,
        )
