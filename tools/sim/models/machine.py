"""A simulated machine without its software: plant, sensors, score and a human driver."""

from collections import Counter
from math import atan, cos, hypot, sin, sqrt
from random import Random

from msgspec.structs import replace

from drivers.readings import BaseState, Command, Reading
from profiles.schema import Profile
from tools.sim.models.constants import STEP_S
from tools.sim.models.course import Course
from tools.sim.models.fault_injection import FaultInjector
from tools.sim.models.implement import SimulatedImplement
from tools.sim.models.lidar import SimulatedScanner
from tools.sim.models.plant import Plant
from tools.sim.models.ray_casting import GroundGrid
from tools.sim.models.reception import PoorReception
from tools.sim.models.scene import Person
from tools.sim.models.sensors import SensorModels
from tools.sim.models.skid_steer import SkidSteer
from tools.sim.models.surroundings import Surroundings
from tools.sim.models.truth import GroundTruth
from tools.sim.scenarios.scenario import Scenario
from tools.sim.scoring.tracking import TrackingScorer, TruthSample

_BRAKING_M_S2 = 0.5
_WAVER_RAD = 0.01


class HumanDriver:
    """Sees the true course, steers by pure pursuit, and wavers."""

    def __init__(self, course: Course, profile: Profile) -> None:
        self._legs, self._profile = course.legs, profile
        self._leg = 0
        self._before_m = 0.0
        self.finished = False

    def drive(self, truth: GroundTruth, sample: TruthSample) -> Command:
        line, wheelbase = self._legs[self._leg], self._profile.body.wheelbase_m
        along = max(sample.along_m - self._before_m, 0.0)
        left = line.length - along - abs(truth.speed) * self._profile.drive.lag_s
        if left < 0.1:
            if truth.speed == 0 and self._leg + 1 < len(self._legs):
                self._leg, self._before_m = self._leg + 1, self._before_m + line.length
            elif truth.speed == 0:
                self.finished = True
            return Command(0.0, truth.steering, engaged=True)

        aim_m = along + 1.5 * wheelbase + 0.6 * abs(truth.speed)
        index = min(round(aim_m / line.step), len(line.east) - 1)
        beyond, heading = line.direction * (aim_m - index * line.step), line.heading.item(index)
        east = line.east.item(index) + beyond * cos(heading) - truth.east
        north = line.north.item(index) + beyond * sin(heading) - truth.north
        aside = north * cos(truth.heading) - east * sin(truth.heading)
        steering = atan(2 * wheelbase * aside / hypot(east, north) ** 2)
        speed = min(line.speed.item(int(along / line.step)), sqrt(2 * _BRAKING_M_S2 * left))
        steering += _WAVER_RAD * sin(truth.time)
        return Command(line.direction * speed, steering, engaged=True)


STEPS_PER_TICK = 5


class SimulatedMachine:
    """Machines whose scenarios have the same ground and origin stand in one world."""

    def __init__(self, scenario: Scenario, profile: Profile, seed: int, name: str = "r1") -> None:
        plant = SkidSteer if profile.skid_steer else Plant
        self.plant = plant(profile, scenario.model_errors, scenario.ground, scenario.start)
        self.implement, course = SimulatedImplement(self.plant), scenario.course
        front_axle_m = profile.body.wheelbase_m if profile.rear_lock else 0.0
        self.scorer = TrackingScorer(
            course, scenario.offset_m, scenario.settling_m, scenario.point, front_axle_m
        )
        self._sensors = SensorModels(self.plant, course.origin, Random(f"{seed} {name}"))
        self.faults = FaultInjector(self.plant)
        self.join(Surroundings(scenario.scene))
        seeds, grid = Random(f"{seed} {name} lidar"), GroundGrid(scenario.ground)
        self._scanners = [
            SimulatedScanner(self.plant, index, grid, seeds.getrandbits(32))
            for index in range(len(profile.all_scanners))
        ]
        self._reports_state = False
        self._steps = 0
        self.scorer.add(self.plant.truth)

    def join(self, surroundings: Surroundings) -> None:
        """Stand in these surroundings, to see their other machines and be seen by them."""
        self.surroundings = surroundings
        surroundings.plants.append(self.plant)

    def add_person(self, person: Person) -> int:
        """Add a person whose way starts now, and return their index in `surroundings.people`."""
        return self.surroundings.add(person, self.plant.truth.time)

    def add_poor_reception(self, spell: PoorReception) -> None:
        """Add a spell of poor reception, whose times count from now."""
        now = self.plant.truth.time
        spell = replace(spell, start_s=now + spell.start_s, end_s=now + spell.end_s)
        self._sensors.receiver.spells.append(spell)

    @property
    def beams_on(self) -> Counter[int]:
        """For each person's index, how many beams of the last scans truly ended on them."""
        return sum((scanner.beams_on for scanner in self._scanners), Counter())

    def step(self) -> list[Reading]:
        """Advance by one step of the plant, and return the readings that arrived."""
        self.faults.update()
        self.implement.step()
        scans = self._scan()
        readings = self.faults.corrupt(self._sensors.step() + scans)
        self._steps += 1
        if self.plant.truth.speed:
            self.surroundings.set_off(self.plant.truth.time)
        if self._steps % STEPS_PER_TICK == 0:
            self.scorer.add(self.plant.truth)
            readings += self._base_state()
        return readings

    def _scan(self) -> list[Reading]:
        """Return each scanner's scan once a tick. They arrive at the end of the coming step."""
        if self._steps % STEPS_PER_TICK != 2:
            return []
        arrival = self.plant.truth.time + STEP_S
        return [scanner.scan(self.surroundings, arrival) for scanner in self._scanners]

    def _base_state(self) -> list[Reading]:
        damage = self.plant.damage
        self._reports_state |= damage.manual or damage.base_fault
        state = BaseState(self.plant.truth.time, damage.manual, "injected" * damage.base_fault)
        return [state] if self._reports_state else []
