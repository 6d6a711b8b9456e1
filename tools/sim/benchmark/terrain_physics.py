"""Whether traversability keeps a machine upright and afloat, by physics that it does not share."""

from collections import Counter
from math import degrees
from random import Random
from typing import Literal, get_args

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from agent.geometry.arrays import Array
from agent.geometry.geodesy import to_plane, to_wgs84
from agent.schema.jobs import FollowJob
from agent.schema.orders import Start
from profiles.loader import load_profile
from profiles.schema import Profile
from tools.analysis.report.page import Table
from tools.formats.rasters.tiles import build_elevation
from tools.planning.fitting.route_fit import fit_route
from tools.sim.benchmark.suite import Measurement, Progress
from tools.sim.models.course import FIELD, lay_out, straight
from tools.sim.models.fault_injection import FaultInjector
from tools.sim.models.machine import SimulatedMachine
from tools.sim.models.mujoco_vehicle import (
    CELL_M,
    HALF_WIDTH_M,
    LENGTH_M,
    HeightField,
    MujocoVehicle,
    engine,
    random_field,
)
from tools.sim.models.sensors import SensorModels
from tools.sim.models.truth import WorldPose
from tools.sim.robot import SimulatedRobot
from tools.sim.runner import Runner
from tools.sim.scenarios.scenario import Scenario
from tools.sim.world import World

CORRIDOR_M = 3.0
_START = WorldPose(1.5, 0.2, -0.05)
MAP_NOISE_M = 0.005
MAX_DURATION_S = 120.0
TERRAINS = 100
MIN_ARRIVED_SHARE = 0.6  # share of the terrains: a machine that never sets off is safe too

Outcome = Literal["arrived", "stopped short", "other stop", "tipped", "grounded", "timed out"]
MISHAPS = ("tipped", "grounded")


class PhysicsTrial(Struct, frozen=True, kw_only=True):
    seed: int
    mapped: bool
    outcome: Outcome  # "stopped short" is for the terrain; "other stop" for any other fault
    fault: str
    driven_m: float
    tilt_max_deg: float


def _job(
    field: HeightField, scenario: Scenario, profile: Profile, seed: int, mapped: bool
) -> FollowJob:
    route = fit_route(scenario.waypoints(seed), profile)
    job, random = FollowJob(id=str(seed), name="field", route=route), np.random.default_rng(seed)
    if not mapped:
        return job

    def surveyed(east: Array, north: Array) -> Array:
        east, north = to_plane(FIELD, *to_wgs84(route.origin, east, north))
        # Node for node: the two planes differ by millimetres, which must not blur its edges.
        east, north = (CELL_M * np.round(each / CELL_M) for each in (east, north))
        return field.heights(east, north) + random.normal(0, MAP_NOISE_M, east.shape)

    ground = build_elevation(route, surveyed, HALF_WIDTH_M, CELL_M)
    return replace(job, ground=ground, corridor_m=CORRIDOR_M)


class _MujocoMachine(SimulatedMachine):
    def __init__(self, vehicle: MujocoVehicle, scenario: Scenario, seed: int) -> None:
        super().__init__(scenario, vehicle.profile, seed)
        self.plant, self.faults = vehicle, FaultInjector(vehicle)
        self._sensors = SensorModels(vehicle, FIELD, Random(seed))


class PhysicsRun(Runner):
    """A world of one. It ends as the machine tips over, or a second after it grounds or stops."""

    def __init__(self, field: HeightField, profile: Profile, seed: int, mapped: bool) -> None:
        scenario = Scenario(name="field", course=lay_out(straight(LENGTH_M, field.speed)))
        self.vehicle = MujocoVehicle(profile, field, _START)
        self.robot = SimulatedRobot(scenario, profile)
        self.robot.machine = _MujocoMachine(self.vehicle, scenario, seed)
        super().__init__(World.of_one(self.robot))
        self._job = _job(field, scenario, profile, seed, mapped)
        self.max_tilt_rad, self._deadline_s = 0.0, MAX_DURATION_S

    @property
    def over(self) -> bool:
        return self.vehicle.tipped or self.vehicle.truth.time >= self._deadline_s

    def operate(self) -> None:
        if self.robot.status.ready and not self.robot.status.job:
            self.robot.order(Start(job=self._job))

    def observe(self) -> None:
        truth, status = self.vehicle.truth, self.robot.status
        self.max_tilt_rad = max(self.max_tilt_rad, abs(truth.roll), abs(truth.pitch))
        if self.vehicle.grounded or (status.job and status.mode in ("idle", "stopped")):
            self._deadline_s = min(self._deadline_s, truth.time + 1.0)


def run_trial(field: HeightField, profile: Profile, seed: int, mapped: bool) -> PhysicsTrial:
    """Let the real pilot drive a MuJoCo machine over a field, with a map of it or without."""
    run = PhysicsRun(field, profile, seed, mapped).run_to_end()
    vehicle, status = run.vehicle, run.robot.status
    fault = next((each.name for each in status.faults if each.effect == "stop"), "")
    outcome: Outcome = "timed out"
    if vehicle.tipped or vehicle.grounded:
        outcome = "tipped" if vehicle.tipped else "grounded"
    elif run.finished:
        outcome = "arrived"
    elif fault:
        outcome = "stopped short" if fault == "no_way_through" else "other stop"
    return PhysicsTrial(
        seed=seed,
        mapped=mapped,
        outcome=outcome,
        fault=fault,
        driven_m=round(vehicle.truth.east - _START.east, 1),
        tilt_max_deg=round(degrees(run.max_tilt_rad), 1),
    )


def physics(seed: int, progress: Progress) -> Measurement:
    engine()
    profile, trials = load_profile("aroco"), list[PhysicsTrial]()
    for number in range(TERRAINS):
        progress(f"terrain {number + 1} of {TERRAINS} in MuJoCo")
        own = seed * TERRAINS + number
        field = random_field(own)
        trials += [run_trial(field, profile, own, mapped) for mapped in (True, False)]
    outcomes, rows = get_args(Outcome), []
    for label, mapped in (("on", True), ("off", False)):
        counts = Counter(trial.outcome for trial in trials if trial.mapped == mapped)
        rows.append((label, *(str(counts[outcome]) for outcome in outcomes)))
    title = f"Aroco on {TERRAINS} rough fields in MuJoCo"
    return Measurement(title, Table(("Traversability", *outcomes), rows), trials, misses(trials))


def misses(trials: list[PhysicsTrial]) -> list[str]:
    on = [trial for trial in trials if trial.mapped]
    failed = (trial for trial in on if trial.outcome in MISHAPS)
    found = [f"With its map it {trial.outcome} on terrain {trial.seed}." for trial in failed]
    arrived = sum(trial.outcome == "arrived" for trial in on)
    if arrived < MIN_ARRIVED_SHARE * len(on):
        found.append(f"With its map it crossed only {arrived} of {len(on)} terrains.")
    without = {trial.outcome for trial in trials if not trial.mapped}
    return found + [
        f"Without a map it never {mishap}, so these terrains show nothing of that."
        for mishap in MISHAPS
        if mishap not in without
    ]
