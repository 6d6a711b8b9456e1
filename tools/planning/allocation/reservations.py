"""What one round of allocation has given away so far: ploughs, and ground."""

from tools.planning.allocation.geometry import Shape, overlap
from tools.planning.allocation.records import AllocatedTask, AllocationState, Plough


class Reservations:
    def __init__(self, state: AllocationState) -> None:
        self.spare = {each.name: each for each in state.ploughs}
        self.tasks: list[AllocatedTask] = []
        self._held = list(state.held)
        self._wanted: list[tuple[Shape, float]] = []  # by passes that come before all that follow

    @property
    def any_ready(self) -> bool:
        return any(not each.busy_s for each in self.spare.values())

    @property
    def wanted(self) -> list[Shape]:
        return [ground for ground, _ in self._wanted]

    def has_task(self, plough: Plough) -> bool:
        return any(plough.name in task.members for task in self.tasks)

    def held_s(self, area: Shape) -> float:
        """Return for how long some task still holds a part of this area; zero if none does."""
        return max((for_s for held, for_s in self._held if overlap(area, held)), default=0.0)

    def wanted_s(self, area: Shape) -> float:
        """Return for how long an earlier pass needs a part of this area, once it may begin."""
        return max((for_s for ground, for_s in self._wanted if overlap(area, ground)), default=0.0)

    def give(self, task: AllocatedTask) -> None:
        self.tasks.append(task)
        self._held.append((task.area, task.duration_s))
        for name in task.members:
            self.spare.pop(name, None)

    def keep(self, names: tuple[str, ...], ground: Shape, for_s: float) -> None:
        """Keep ploughs and ground for a pass, whether it has begun or not."""
        self._wanted.append((ground, for_s))
        for name in names:
            self.spare.pop(name, None)
