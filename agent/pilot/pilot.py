"""The core that the daemon, the simulator and replay all run."""

from math import inf

from msgspec.structs import replace

from agent.control.tracking import Tracking
from agent.estimation.estimate import Estimate
from agent.estimation.estimator import Estimator
from agent.pilot import autosteer, obedience, reporting, surroundings
from agent.pilot.faults import FAULTS, Findings, with_effect
from agent.pilot.health import GAP_GRACE
from agent.pilot.orders import Answer, Job
from agent.pilot.situation import Situation
from agent.pilot.state import PilotState
from agent.pilot.team.fellowship import footing_of
from agent.pilot.team.messages import PeerState
from agent.pilot.tick import Inputs, Outputs
from drivers.readings import Command
from profiles.schema import Profile


class Pilot:
    def __init__(self, profile: Profile, name: str, state: PilotState | None = None) -> None:
        self.profile, self.name = profile, name
        self.state = state or PilotState(Estimator.start(profile))

    @property
    def job(self) -> Job | None:
        """The job that a restart should find again."""
        return self.state.job

    def step(self, inputs: Inputs) -> Outputs:
        state, profile, now = self.state, self.profile, inputs.time
        estimate = state.estimator.update(now, inputs.readings, state.limiter.last, profile)
        of_machine = self._check_machine(inputs, estimate)
        at = self._situation(now, self._doubt_pose(now, estimate, of_machine), of_machine)
        surroundings.look(state, inputs, at.estimate, profile)
        answers = self._obey(inputs, at, of_machine)
        if at.mode != state.supervisor.mode:  # setting off also forgets the peers that are silent
            at = self._situation(now, at.estimate, of_machine)
        at, tracking = self._match(at)
        at = self._judge(at, of_machine | self._check_job(tracking, at))
        command = state.limiter.limit(self._guide(tracking, at), at.halting, profile)
        self._close_job()
        return self._report(command, answers, at, of_machine)

    def _check_machine(self, inputs: Inputs, estimate: Estimate) -> Findings:
        state = self.state
        state.health.hear(inputs.readings)
        findings = state.health.check(
            inputs.time, state.estimator, estimate, state.limiter, self.profile
        )
        findings |= state.fellowship.hear(inputs.time, self.name, inputs.peers)
        return findings | ({"command_not_finite": ""} if state.limiter.tripped else {})

    def _doubt_pose(self, now: float, estimate: Estimate, findings: Findings) -> Estimate:
        estimator, task = self.state.estimator, self.state.task
        locator = estimator.locator
        if task:
            task.watch.note_shift(locator.shift)
        ground_speed = estimator.merger.ground_speed
        turned_round, ground_speed.turned_round = ground_speed.turned_round, False
        misled = turned_round or any(FAULTS[name].misleading for name in findings)
        if locator.origin is None or not misled:
            return estimate
        locator.start_again(self.profile)
        return estimator.move_origin(locator.origin, now, self.profile)

    def _situation(self, now: float, estimate: Estimate, findings: Findings) -> Situation:
        state, roster = self.state, self.state.fellowship.roster
        return Situation(
            now=now,
            name=self.name,
            profile=self.profile,
            estimate=estimate,
            mode=state.supervisor.mode,
            halting=state.supervisor.halting,
            expected_speed=state.limiter.expected_speed,
            cap=self.profile.safety.slow_speed_m_s if with_effect(findings, "slow") else inf,
            contacts=roster.contacts(now, self.name),
            one_way=roster.one_way(now),
            held_up=state.fellowship.herald.holds_up,
        )

    def _obey(self, inputs: Inputs, at: Situation, findings: Findings) -> tuple[Answer, ...]:
        state = self.state
        answers = tuple(obedience.obey(order, state, at, findings) for order in inputs.orders)
        obedience.resume_after_steady_fix(state, at, findings)
        if state.task:
            state.task.receive(inputs.solutions)
        return answers

    def _match(self, at: Situation) -> tuple[Situation, Tracking | None]:
        state, task = self.state, self.state.task
        if task is None or state.supervisor.mode not in ("driving", "stopping"):
            return at, None
        if task.job.origin != state.estimator.locator.origin:
            estimate = state.estimator.move_origin(task.job.origin, at.now, self.profile)
            at = at._replace(estimate=estimate)
        tracking = task.match(at)  # first: without a heading, that gives the pose to look from
        ground = surroundings.ground_for(task, state, at.estimate, self.profile)
        return at._replace(ground=ground), tracking

    def _check_job(self, tracking: Tracking | None, at: Situation) -> Findings:
        state, task = self.state, self.state.task
        if task is None or state.supervisor.mode == "idle":
            return {}
        braking = state.supervisor.mode == "stopping"  # as when the operator stops it and leaves
        found = {} if braking else task.watch.check_heartbeat(task.job, at.now)
        found |= surroundings.check_lidar(task.job, state, at.now, self.profile)
        if not at.estimate.located or state.estimator.locator.origin != task.job.origin:
            return found
        halted = state.supervisor.halting
        return found | (task.check_halted(at) if halted else task.check(tracking, at))

    def _judge(self, at: Situation, findings: Findings) -> Situation:
        supervisor = self.state.supervisor
        by_person = self.profile.drive.by_person  # then there is no braking to wait for
        at_rest = by_person or abs(at.estimate.speed) < 0.02
        steering = supervisor.engaged
        supervisor.judge(at.now, findings, at.expected_speed == 0, at_rest)
        if by_person:
            autosteer.let_go(supervisor, steering)
        return at._replace(mode=supervisor.mode, halting=supervisor.halting)

    def _guide(self, tracking: Tracking | None, at: Situation) -> Command:
        state, supervisor = self.state, self.state.supervisor
        if not supervisor.engaged:
            return Command(0.0, at.estimate.steering, False)
        if state.task is None or tracking is None or supervisor.blind:
            return Command(0.0, state.limiter.last.steering, True)
        return state.task.guide(tracking, at)

    def _close_job(self) -> None:
        state, supervisor = self.state, self.state.supervisor
        if state.cancelling and supervisor.mode in ("idle", "stopped"):
            state.task, state.cancelling = None, False
            supervisor.finish("The job is cancelled.", engaged=False)
        elif state.task and state.task.finished and supervisor.mode != "idle":
            supervisor.finish(f"Arrived at the end of {state.task.job.name}.", supervisor.engaged)
            if self.profile.drive.by_person:
                autosteer.let_go(supervisor, supervisor.engaged)

    def _report(
        self, command: Command, answers: tuple[Answer, ...], at: Situation, findings: Findings
    ) -> Outputs:
        state = self.state
        status = reporting.status(state, at, obedience.blockers(state, findings))
        requests = state.task.take_requests() if state.task else ()
        events = state.supervisor.take_events()
        return Outputs(command, status, answers, events, self._tell(at), requests)

    def _tell(self, at: Situation) -> PeerState:
        state, task, locator = self.state, self.state.task, self.state.estimator.locator
        reckoned = at.now - (locator.used_at or -inf) < self.profile.safety.gnss_gap_s + GAP_GRACE
        state.fellowship.trail.lay(at.now, at.estimate, locator.origin, reckoned)
        footing = None
        if locator.origin is not None and at.estimate.located:
            guess = task.pose if task and at.mode in ("driving", "stopping") else None
            footing = footing_of(at.estimate, guess, locator.origin, self.profile)
        station, word = (task.station(at), task.word(at.now)) if task else (None, None)
        return replace(state.fellowship.tell(at, state.supervisor, footing, station), sweep=word)
