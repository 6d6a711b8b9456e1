"""Ploughs that do just what their jobs say, without steering or physics, around a real centre."""

from math import degrees

import msgspec
import numpy as np
from msgspec.structs import replace

from agent.geometry.fence import fence_polygon
from agent.geometry.geodesy import convergence, to_wgs84
from agent.pilot.jobs.sweep.alignment import Lineup, axis_of, end_distance
from agent.pilot.safety.job_validation import check_sweep_job
from agent.schema.jobs import Progress
from agent.schema.status import FaultReport, JobReport, LearntReport, PoseReport, Status
from agent.schema.sweep import Sweep, SweepReport, Swept
from agent.schema.sweep_messages import VirtualLeaderState
from agent.schema.vehicles import VehicleSpec
from profiles.loader import load_profile
from tools.fleet.centre.commands import handle_command
from tools.fleet.centre.dispatcher import Dispatcher
from tools.fleet.centre.jobs import SweepSettings
from tools.fleet.centre.ledger import Ledger, RobotRecord, new_ledger
from tools.fleet.centre.messages import Dispatch, ObstacleUpdate, PolledStatus, Withdraw
from tools.planning.allocation.geometry import RoadLine, buffered, overlap, union
from tools.planning.allocation.records import Plough

PLOUGH = VehicleSpec.of(load_profile("plough"))
STEP_S, LINING_UP_S = 4.0, 8.0
_LEARNT = LearntReport(**dict.fromkeys(LearntReport.__struct_fields__[:6], 0.0))


class Toy:
    def __init__(self, name, east, north, heading, build=PLOUGH):
        self.name, self.build, self.place, self.heading = name, build, complex(east, north), heading
        self.mode, self.job, self.finished, self.faults = "idle", None, False, ()
        self.halts, self.silent, self.stuck, self.refusal = 0, False, False, ""
        self.age_s = self.along = self.stalled_s = 0.0
        self.failed_solves, self.strips, self.told, self.seen = 0, [], [], ()

    @property
    def outline(self):
        return Plough(self.name, self.build, self.place, self.heading).outline

    @property
    def swept(self):
        axis = axis_of(self.job, len(self.job.stages) - 1)
        return tuple(Swept(*each) for each in axis.lowered_stretches(0, self.along)) if axis else ()

    def start(self, job):
        assert self.mode == "idle"
        self.mode, self.job, self.finished, self.seen = "driving", job, False, ()
        self.age_s = self.along = self.stalled_s = 0.0

    def stop(self):
        self.halts += 1
        self.mode = "idle" if self.mode == "idle" else "stopped"

    def cancel(self):
        self.halts += 1
        self.mode, self.job, self.faults = "idle", None, ()

    def resume(self):
        self.mode, self.faults = "driving", ()

    def break_down(self):
        self.mode, self.faults = "stopped", (FaultReport("base_fault", "stop", "Smoke.", True),)

    def advance(self):
        if self.mode != "driving":
            return
        if self.stuck:
            self.stalled_s += STEP_S
            return
        self.age_s += STEP_S
        if self.age_s < LINING_UP_S:
            return
        stage = self.job.stages[-1]
        if not isinstance(stage, Sweep):
            self.place, self.heading = complex(stage.east, stage.north), stage.heading
            self.mode, self.finished = "idle", True
            return
        job = self.job
        names, axis = [each.name for each in job.members], axis_of(job, len(job.stages) - 1)
        lineup = Lineup.of(job, VirtualLeaderState(axis.first, tuple(range(len(names)))))
        me, line = names.index(self.name), RoadLine(axis.line.points[1:-1])
        end = end_distance(job, axis, lineup)
        leader = min(job.speed_m_s * (self.age_s - LINING_UP_S), end)
        blade = leader - lineup.lags[me]
        before, self.along = self.along, float(np.clip(blade, 0, line.length))
        if self.along > before + 0.02:
            knots = np.array([0.0, *axis.ends])
            lefts = np.array([axis.left_m(me, each) for each in knots])
            lane = line.tapered(before, self.along, knots, lefts)
            self.strips.append(lane.strip_along(self.build.blade_width_m))
        axle = blade - self.build.blade_ahead_m
        self.place = line.place(axle, axis.left_m(me, blade))
        self.heading = float(np.angle(line.direction(axle)))
        if leader == end:
            self.mode, self.finished = "idle", True

    def report(self, origin):
        lat, lon = to_wgs84(origin, self.place.real, self.place.imag)
        level = dict.fromkeys(PoseReport.__struct_fields__, 0.0)
        heading = 90 - degrees(self.heading - convergence(origin, lat, lon))
        pose = PoseReport(
            **level | {"lat": lat, "lon": lon, "heading_deg": heading, "trusted": True}
        )
        job = sweep = None
        if self.job:
            stages = len(self.job.stages)
            job = JobReport(
                **dict.fromkeys(("driven_m", "length_m", "lateral_error_m", "offset_m"), 0.0),
                id=self.job.id,
                name=self.job.name,
                finished=self.finished,
                progress=Progress(0, 0.0),
                target_speed_m_s=0.0,
            )
            sweep = SweepReport(
                stage=stages - 1,
                stages=stages,
                activity="sweeping",
                along_m=self.along,
                host="",
                crew=(),
                swept=self.swept,
                stalled_s=self.stalled_s * (self.stalled_s >= 15),
                stall="Snowed in.",
                solves=100,
                failed_solves=self.failed_solves,
                obstacles=tuple(each.id for each in self.told if each.radius_m),
                seen=self.seen,
            )
        status = Status(
            name=self.name,
            profile="plough",
            mode=self.mode,
            ready=self.mode == "idle" and not self.faults,
            not_ready=tuple(each.message for each in self.faults),
            stop_reason="",
            faults=self.faults,
            pose=pose,
            gnss=None,
            job=job,
            learnt=_LEARNT,
            sweep=sweep,
        )
        return PolledStatus(status, self.halts)


class Play:
    """Checks at every order that no two teams, and no team and bystander, share any ground."""

    def __init__(self, network, poses, builds=None, **settings):
        builds = builds or [PLOUGH] * len(poses)
        poses = [
            pose if isinstance(pose, tuple) else msgspec.structs.astuple(pose) for pose in poses
        ]
        self.toys = {
            f"r{n}": Toy(f"r{n}", *pose, build)
            for n, (pose, build) in enumerate(zip(poses, builds, strict=True), 1)
        }
        ledger = new_ledger(network.origin, "test")
        ledger.robots = {name: RobotRecord(build=toy.build) for name, toy in self.toys.items()}
        self.network, self.centre = network, Dispatcher(network, ledger, SweepSettings(**settings))
        self.now, self.jobs, self.notices = 0.0, [], []
        self.centre.fleet.update(self.reports())

    def __getitem__(self, name):
        return self.toys[name]

    def reports(self):
        origin = self.network.origin
        return {name: toy.report(origin) for name, toy in self.toys.items() if not toy.silent}

    def type(self, line):
        return handle_command(self.centre, line)

    def restart(self, away_steps=0):
        saved = msgspec.json.encode(self.centre.ledger)
        for _ in range(away_steps):
            for toy in self.toys.values():
                toy.advance()
        self.centre = Dispatcher(
            self.network, msgspec.json.decode(saved, type=Ledger), SweepSettings()
        )
        self.now = 0.0

    def step(self, count=1):
        for _ in range(count):
            for order in self.centre.step(self.now, self.reports()):
                self.carry_out(order)
            self.notices += self.centre.notices.take()
            self.now += STEP_S
            for toy in self.toys.values():
                toy.advance()

    def until(self, condition):
        for _ in range(2000):
            self.step()
            if condition():
                return self
        raise AssertionError(f"it never came about: {self.notices[-5:]}")

    def finish(self):
        return self.until(lambda: self.centre.finished)

    def said(self, kind):
        return [notice.message for notice in self.notices if notice.kind == kind]

    def unswept_m2(self):
        swept = union(strip for toy in self.toys.values() for strip in toy.strips)
        return self.network.surface.difference(buffered(swept, 0.001)).area

    def carry_out(self, order):
        match order:
            case Dispatch(job, halts):
                job = msgspec.json.decode(msgspec.json.encode(job), type=type(job))
                check_sweep_job(job)
                area = buffered(fence_polygon(job.area), -0.01)
                assert self.network.ground.covers(area)
                for toy in self.toys.values():
                    if toy.name not in halts and toy.mode == "driving":
                        assert not overlap(area, fence_polygon(toy.job.area))
                    assert toy.name in halts or not overlap(area, buffered(toy.outline, -0.1))
                self.jobs.append(job)
                for name in halts:
                    if self[name].refusal:
                        self.centre.refused(job.id, name, self[name].refusal)
                    elif self[name].halts == halts[name] and not self[name].silent:
                        self[name].start(replace(job))
            case Withdraw(name):
                self[name].cancel()
                self.centre.withdrawn(name)
            case ObstacleUpdate(names, _, obstacles):
                for name in names:
                    self[name].told += obstacles
