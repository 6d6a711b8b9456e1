"""The core that the daemon, the simulator and replay all run."""

from math import inf

from msgspec import Struct, field

from agent.control.tracking import Tracking
from agent.estimation.estimate import Estimate
from agent.estimation.estimator import Estimator
from agent.geometry.geodesy import convergence, to_globe, to_plane
from agent.pilot import reporting
from agent.pilot.faults import FAULTS, Findings, report, with_effect
from agent.pilot.follow import Follow
from agent.pilot.health import Health
from agent.pilot.limiter import Limiter
from agent.pilot.modes import Supervisor
from agent.pilot.orders import Answer, Cancel, Heartbeat, Job, Order, Restore, Resume, Start, Stop
from agent.pilot.status import Status
from agent.pilot.tick import Inputs, Outputs
from drivers.readings import Command
from profiles.schema import Profile


class PilotState(Struct):
    """All that the pilot remembers. It holds nothing of the profile."""

    estimator: Estimator
    health: Health = field(default_factory=Health)
    supervisor: Supervisor = field(default_factory=Supervisor)
    limiter: Limiter = field(default_factory=Limiter)
    task: Follow | None = None
    cancelling: bool = False


class Pilot:
    def __init__(self, profile: Profile, name: str, state: PilotState | None = None) -> None:
        self.profile, self.name = profile, name
        self.state = state or PilotState(Estimator.start(profile))

    @property
    def job(self) -> Job | None:
        """The job that a restart should find again."""
        state = self.state
        keep = state.task and state.supervisor.mode != "idle" and not state.cancelling
        return state.task.job if state.task and keep else None

    def step(self, inputs: Inputs) -> Outputs:
        state, profile, now = self.state, self.profile, inputs.time
        estimate = state.estimator.update(now, inputs.readings, state.limiter.last, profile)
        of_machine = self._check_machine(inputs, estimate)
        estimate = self._doubt_pose(now, estimate, of_machine)
        answers = tuple(self._obey(order, now, estimate, of_machine) for order in inputs.orders)
        self._resume_after_steady_fix(now, estimate, of_machine)
        estimate, tracking = self._match(now, estimate)
        findings = of_machine | self._check_job(now, tracking, estimate)
        self._judge(now, findings, estimate)
        wanted = self._guide(tracking, estimate, findings)
        command = state.limiter.limit(wanted, state.supervisor.halting, profile)
        self._close_job()
        status = self._status(now, estimate, self._blockers(of_machine))
        return Outputs(command, status, answers, state.supervisor.take_events())

    def _check_machine(self, inputs: Inputs, estimate: Estimate) -> Findings:
        state = self.state
        state.health.hear(inputs.readings)
        findings = state.health.check(
            inputs.time, state.estimator, estimate, state.limiter, self.profile
        )
        return findings | ({"command_not_finite": ""} if state.limiter.tripped else {})

    def _doubt_pose(self, now: float, estimate: Estimate, findings: Findings) -> Estimate:
        estimator, task = self.state.estimator, self.state.task
        locator = estimator.locator
        if task:
            task.note_shift(locator.shift)
        if locator.origin is None or not any(FAULTS[name].misleading for name in findings):
            return estimate
        locator.start_again(self.profile)
        return estimator.move_origin(locator.origin, now, self.profile)

    def _match(self, now: float, estimate: Estimate) -> tuple[Estimate, Tracking | None]:
        state = self.state
        if state.task is None or state.supervisor.mode not in ("driving", "stopping"):
            return estimate, None
        origin = state.task.job.route.origin
        if origin != state.estimator.locator.origin:
            estimate = state.estimator.move_origin(origin, now, self.profile)
        return estimate, state.task.match(estimate, self.profile)

    def _check_job(self, now: float, tracking: Tracking | None, estimate: Estimate) -> Findings:
        state = self.state
        if state.task is None or state.supervisor.mode == "idle":
            return {}
        found = state.task.check_heartbeat(now)
        if not estimate.located or state.estimator.locator.origin != state.task.job.route.origin:
            return found
        if tracking is None or state.supervisor.latched:
            return found | state.task.check_halted(estimate, self.profile)
        expected = state.limiter.expected_speed
        return found | state.task.check(tracking, estimate, expected, self.profile)

    def _judge(self, now: float, findings: Findings, estimate: Estimate) -> None:
        braked, at_rest = self.state.limiter.expected_speed == 0, abs(estimate.speed) < 0.02
        self.state.supervisor.judge(now, findings, braked, at_rest)

    def _guide(self, tracking: Tracking | None, estimate: Estimate, findings: Findings) -> Command:
        state, supervisor = self.state, self.state.supervisor
        if not supervisor.engaged:
            return Command(0.0, estimate.steering, False)
        if state.task is None or tracking is None or supervisor.blind:
            return Command(0.0, state.limiter.last.steering, True)
        cap = self.profile.safety.slow_speed_m_s if with_effect(findings, "slow") else inf
        braking = supervisor.mode != "driving"
        return Command(*state.task.guide(tracking, estimate, cap, braking, self.profile), True)

    def _close_job(self) -> None:
        state, supervisor = self.state, self.state.supervisor
        if state.cancelling and supervisor.mode in ("idle", "stopped"):
            state.task, state.cancelling = None, False
            supervisor.finish("The job is cancelled.", engaged=False)
        elif state.task and state.task.phase == "finished" and supervisor.mode != "idle":
            supervisor.finish(f"Arrived at the end of {state.task.job.name}.", supervisor.engaged)

    def _obey(self, order: Order, now: float, estimate: Estimate, findings: Findings) -> Answer:
        state, supervisor = self.state, self.state.supervisor
        refusal = ""
        match order:
            case Stop():
                done = "Stopping." if supervisor.mode in ("driving", "stopping") else "At rest."
                if supervisor.mode != "idle":
                    supervisor.hold("Stopped by the operator.")
            case Cancel():
                done = "The job is cancelled." if self.job else "There is no job."
                state.cancelling = state.task is not None or supervisor.engaged
                if supervisor.mode != "idle":
                    supervisor.hold("Cancelled by the operator.")
            case Start(job=job):
                done = f"Following {job.name}: {job.route.length:.1f} m."
                task = Follow(job, watched_at=now, trusted_shift=state.estimator.locator.shift)
                refusal = self._set_off(task, estimate, findings, False, done)
            case Resume():
                done = "Driving on."
                if state.task is None or self.job is None:
                    refusal = "There is no job to resume."
                elif supervisor.mode != "driving":
                    state.task.watched_at = now  # whoever sends this is watching
                    refusal = self._set_off(state.task, estimate, findings, True, done)
            case Heartbeat(job_id=job_id):
                done = "Heard."
                if state.task and state.task.job.id == job_id:
                    state.task.watched_at = now
                else:
                    refusal = "That is not the robot's job."
            case Restore(job=job, progress=progress):
                done = f"Holding {job.name} from before the restart. Resume or cancel it."
                if self.job or not 0 <= progress.leg < len(job.route.legs):
                    refusal = "The saved job cannot be restored."
                else:
                    state.task = Follow(job, progress.leg, progress.distance_m, watched_at=now)
                    supervisor.hold(done)
        return Answer(order.id, not refusal, refusal or done)

    def _set_off(
        self, task: Follow, estimate: Estimate, findings: Findings, resuming: bool, message: str
    ) -> str:
        """Starts to drive, or gives the reason why not."""
        origin, route = self.state.estimator.locator.origin, task.job.route
        blockers = self._blockers(findings)
        if abs(estimate.speed) > 0.1 and not blockers:
            blockers = ("The machine is moving. Let it come to rest.",)
        if blockers or origin is None:
            return " ".join(blockers) or "There is no position yet."
        place = to_globe(origin, estimate.east, estimate.north)
        yaw = estimate.yaw - convergence(origin, *place) + convergence(route.origin, *place)
        refusal = task.place(
            to_plane(route.origin, *place),
            yaw if estimate.oriented else None,
            resuming,
            self.profile,
        )
        if not refusal:
            self.state.task, self.state.cancelling = task, False
            self.state.supervisor.drive(message)
        return refusal

    def _resume_after_steady_fix(self, now: float, estimate: Estimate, findings: Findings) -> None:
        safety, state = self.profile.safety, self.state
        if (
            safety.resume_after_steady_fix
            and state.task
            and not state.task.check_heartbeat(now)
            and state.supervisor.only_waits_for_fix(now, safety.steady_fix_s)
            and self._set_off(state.task, estimate, findings, True, "The fix is steady again.")
        ):
            state.supervisor.hold("")  # refused once, it is for a person to decide

    def _blockers(self, findings: Findings) -> tuple[str, ...]:
        """Why no job would be accepted now."""
        if self.state.supervisor.mode == "driving":
            return ("It is driving a job. Stop or cancel that first.",)
        if self.state.supervisor.mode == "stopping":
            return ("It is still braking.",)
        blocking = with_effect(findings, "stop") | with_effect(findings, "refuse")
        return tuple(report(name, detail).message for name, detail in blocking.items())

    def _status(self, now: float, estimate: Estimate, blockers: tuple[str, ...]) -> Status:
        state, locator = self.state, self.state.estimator.locator
        return Status(
            name=self.name,
            profile=self.profile.name,
            mode=state.supervisor.mode,
            ready=not blockers,
            not_ready=blockers,
            stop_reason=state.supervisor.reason,
            faults=state.supervisor.reports(),
            pose=reporting.pose_report(now, estimate, locator, self.profile),
            gnss=reporting.gnss_report(now, state.health.fix),
            job=state.task.report() if state.task else None,
            learnt=reporting.learnt_report(estimate, locator),
        )
