"""Runs the virtual leader (Saska, Vonásek and Přeučil), on whichever member hosts it.

All that must outlive a host is in the `VirtualLeaderState`. With no manoeuvre in hand the team
comes to rest, and is planned for from where its members really are. That one step starts a stage,
takes a member back in, and frees a team that is stuck.
"""

from cmath import rect
from itertools import filterfalse
from math import dist, inf, sqrt

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from agent.control.standstill import SWEEP_REST_M_S
from agent.geometry.arrays import clamp
from agent.pilot.jobs.sweep import alignment, obstacles
from agent.pilot.jobs.sweep.alignment import Lineup, SweepAxis, axis_of
from agent.pilot.jobs.sweep.follower import SweepContext, job_speed
from agent.pilot.jobs.sweep.solver_client import SOLVE_TIMEOUT_S, SolverClient
from agent.planning.horizon.arcs import arcs_of
from agent.schema import solver
from agent.schema.jobs import SweepJob
from agent.schema.solver import FAR_M, MAX_ARCS, ArcTrack, Manoeuvre, MemberPart, Solution
from agent.schema.sweep import Move
from agent.schema.sweep_messages import VirtualLeaderState as State
from agent.schema.tick import PERIOD_S
from agent.schema.vehicles import Pose

ACCELERATION_M_S2, BRAKING_M_S2, LAG_BRAKING_FACTOR = 0.7, 0.8, 3  # the last while a member lags
FREE_LAG_M, MAX_LAG_M = 0.8, 2.2  # behind its slot, between which a member slows the leader to rest
LOOKAHEAD_M = 3.0  # over which the speeds of its track count
RECOVERED_M_S, PROGRESS_M = 0.3, 0.5  # these clear its trouble, and its count of tries
EXTEND_EVERY_M, SHORT_TRACK_M, FINAL_TRACK_M = 4.0, 15.0, 8.0  # the last stretch is not replanned
MAX_HISTORY_M, HISTORY_MARGIN_M = 200.0, 4.0  # of track kept behind the leader, and the last member
OBSTACLE_REACH_M, AXIS_WINDOW_M, END_TOLERANCE_M, SPLICE_TOLERANCE_M = 45.0, 10.0, 0.4, 0.01
STUCK_TIMEOUT_S, MANOEUVRE_TIMEOUT_S = 6.0, 25.0
RETRY_AFTER_S, EXTENSION_RETRY_S = 8.0, 1.0
MAX_TRIES, TRIES_PER_MEMBER = 4, 2
REJOIN_WITHIN_M = 60.0
_SERIALS_PER_TERM = 2**24


class VirtualLeader(Struct):
    """What only the host keeps. Its methods take the shared state, and return the next one."""

    solver: SolverClient = field(default_factory=lambda: SolverClient("leader"))
    awaits_manoeuvre: bool = False  # and not an extension of its track
    entries: tuple[float, ...] = ()  # along the axis, for each target that was asked for
    extended_m: float = -inf  # where the leader was when its track was last extended
    end_m: float | None = None  # see `alignment.end_distance`
    retry_at: float = -inf
    moved_at: float | None = None

    def reset(self) -> None:
        self.solver.cancel()
        self.awaits_manoeuvre, self.extended_m, self.end_m, self.moved_at = False, -inf, None, None

    def step(self, state: State, sweep: SweepContext) -> State:
        """Run one tick: revise the members, take the solver's answer, advance, and plan."""
        election, team, ctx, stages = sweep.election, sweep.team, sweep.ctx, len(sweep.job.stages)
        if state.stage >= stages:
            return state
        if ctx.mode == "driving":
            state = self._revise_members(state, sweep)
        mates = [team[index] for index in state.members]
        if not mates:
            return state
        waiting = bool(election.wait_reason(team, ctx)) or not election.agreed(team)
        moving = any(abs(mate.speed) > SWEEP_REST_M_S for mate in mates)
        yielding = any(mate.message and mate.message.yielding for mate in mates)
        if self.moved_at is None or moving or waiting or yielding:
            self.moved_at = ctx.now
        if answer := self.solver.poll(ctx.now):
            accept = self._accept_manoeuvre if self.awaits_manoeuvre else self._accept_extension
            self.awaits_manoeuvre = False
            state = accept(state, answer, sweep)
        if state.runs:
            state = self._advance(state, sweep, waiting or self.awaits_manoeuvre)
        if waiting or self.solver.busy or state.stage >= stages:
            return state
        return self._plan(state, sweep, moving)

    def _revise_members(self, state: State, sweep: SweepContext) -> State:
        """Drop the members that have failed, and take back those that are fit and near."""
        team, me, failed = sweep.team, sweep.election.me, sweep.election.failed(sweep.team)
        staying = [index for index in state.members if index not in failed]
        points = [pose[:2] for index in staying if (pose := team[index].pose)]
        # Stopping and resuming one that was stranded has it tried again.
        stranded = tuple(index for index in state.stranded if team[index].status == "fit")
        state = state if stranded == state.stranded else replace(state, stranded=stranded)
        back = [
            index
            for index, mate in enumerate(team)
            if index not in (*state.members, *stranded) and mate.status == "fit" and mate.pose
            if index == me or any(dist(mate.pose[:2], point) < REJOIN_WITHIN_M for point in points)
        ]
        if not back and len(staying) == len(state.members):
            return state
        sweep.election.leader = state = replace(state, members=tuple(sorted(staying + back)))
        self.reset()
        carries_on = state.sweeping and not back
        return state if carries_on else replace(_at_rest(state), whole=False, tries=0)

    def _advance(self, state: State, sweep: SweepContext, halted: bool) -> State:
        """Move the leader on by a tick, no faster than its slowest member keeps up."""
        run, arcs, at_m = state.runs[0], arcs_of(state.runs[0].track), state.at_m
        parts = [part for part in run.parts if part.member in state.members]
        lag, rearmost, arrived, clearing = _team_progress(state, parts, sweep)
        if arrived and state.sweeping:
            return self._next_stage(state, sweep)
        if arrived:
            return self._begin(state, state.runs[1:], sweep)
        last = max(part.to_m + part.behind_m for part in parts) + MAX_LAG_M
        last = last if last < FAR_M else arcs.end - alignment.COMMITTED_M
        tail, head = arcs.rows(np.array([max(rearmost, run.track.first_m), at_m + LOOKAHEAD_M]))
        target = min(job_speed(sweep.job), float(arcs.speeds[min(tail, head) : head + 1].min()))
        if not clearing:
            target *= clamp((MAX_LAG_M - lag) / (MAX_LAG_M - FREE_LAG_M), 0.0, 1.0)
        target = 0.0 if halted else min(target, sqrt(2 * BRAKING_M_S2 * max(last - at_m, 0.0)))
        fall = (BRAKING_M_S2 if lag < FREE_LAG_M else LAG_BRAKING_FACTOR * BRAKING_M_S2) * PERIOD_S
        speed = clamp(target, state.speed - fall, state.speed + ACCELERATION_M_S2 * PERIOD_S)
        trouble = "" if speed > RECOVERED_M_S else state.trouble
        state = replace(state, at_m=at_m + speed * PERIOD_S, speed=speed, trouble=trouble)
        reached = state.planned_m - (arcs.end - state.at_m) - lag
        if state.sweeping and reached > state.resume_m + PROGRESS_M:
            state = replace(state, resume_m=reached, tries=0)
        return state

    def _next_stage(self, state: State, sweep: SweepContext) -> State:
        axis = axis_of(sweep.job, state.stage)
        self.reset()
        stage = axis.last + 1 if axis else state.stage + 1
        return State(stage, state.members, state.serial, stranded=state.stranded)

    def _begin(self, state: State, runs: tuple[Manoeuvre, ...], sweep: SweepContext) -> State:
        """Start on the first of these manoeuvres, or come to rest if there is none."""
        if not runs:
            return _at_rest(state)
        self.reset()
        serial = max(state.serial, sweep.election.term * _SERIALS_PER_TERM) + 1
        return replace(_at_rest(state), serial=serial, runs=runs, at_m=runs[0].first_m, trouble="")

    def _plan(self, state: State, sweep: SweepContext, moving: bool) -> State:
        """Plan afresh for a team that is idle or stuck, and extend the track of one that sweeps."""
        now, job = sweep.ctx.now, sweep.job
        stuck = self.moved_at is not None and now - self.moved_at > STUCK_TIMEOUT_S
        poses = [pose for index in state.members if (pose := sweep.team[index].pose)]
        may_plan = not moving and now >= self.retry_at and len(poses) == len(state.members)
        if may_plan and (stuck or not state.runs):
            stage = job.stages[state.stage]
            if not isinstance(stage, Move):
                state = self._plan_sweep(state, sweep, poses)
            elif state.whole and not state.runs:
                state = self._next_stage(state, sweep)
            else:
                target = stage.east, stage.north, stage.heading
                state = self._request_manoeuvre(state, sweep, poses, [target], stage.radius_m)
        if state.sweeping and not self.solver.busy:
            self._request_extension(state, sweep)
        return state

    def _plan_sweep(self, state: State, sweep: SweepContext, poses: list[Pose]) -> State:
        """Start sweeping if the team is lined up, or else ask for a manoeuvre onto the axis."""
        axis, lineup = axis_of(sweep.job, state.stage), Lineup.of(sweep.job, state)
        assert axis is not None
        # With no way back to the start, it sweeps on from where it is.
        brought = state.whole or (bool(state.trouble) and not state.tries)
        if not state.runs and (brought or not state.tries):  # else some have yet to be moved
            run = alignment.sweeping_manoeuvre(axis, lineup, poses, state.resume_m, brought)
            if run:
                state, planned = self._begin(state, (run,), sweep), run.track.first_m + lineup.blade
                return replace(state, sweeping=True, planned_m=planned, whole=False)
        entries = alignment.entry_poses(axis, lineup, state.resume_m, state.sweeping)
        if not entries:
            return self._next_stage(state, sweep)
        self.entries, targets = tuple(along for along, _ in entries), [pose for _, pose in entries]
        layouts = tuple(
            tuple(lineup.at(axis, along).slots) for along in self.entries if axis.tapers
        )
        return self._request_manoeuvre(state, sweep, poses, targets, 0.0, layouts)

    def _request_manoeuvre(
        self,
        state: State,
        sweep: SweepContext,
        poses: list[Pose],
        to: list[Pose],
        radius_m: float,
        layouts: tuple[alignment.Slots, ...] = (),
    ) -> State:
        """Ask for a way to one of the poses `to`. What moves is left to the followers."""
        if state.tries > MAX_TRIES + TRIES_PER_MEMBER * len(state.members):
            self.retry_at = inf
            return replace(state, trouble="every way that was planned came to nothing")
        job, ctx, (members, specs, slots) = sweep.job, sweep.ctx, Lineup.of(sweep.job, state)
        others = obstacles.peer_boxes(job, ctx, [sweep.team[index].name for index in members])
        on_axis = axis_of(job, state.stage) is not None
        request = solver.ManoeuvreRequest(
            id=self.solver.id_at(ctx.now),
            movers=tuple(map(solver.ManoeuvreMember, members, specs, poses, slots)),
            targets=tuple(to),
            radius_m=radius_m,
            speed_m_s=job_speed(job),
            blocks=tuple(filterfalse(obstacles.moves, [*sweep.discs.values(), *others.values()])),
            run_in_m=alignment.MAX_RUN_IN_M * (on_axis and state.resume_m <= 0),
            layouts=layouts,
        )
        self.solver.submit(request, ctx.now, MANOEUVRE_TIMEOUT_S)
        self.awaits_manoeuvre = True
        return state

    def _accept_manoeuvre(self, state: State, answer: Solution, sweep: SweepContext) -> State:
        if answer.stranded and state.resume_m > 0:
            rest = tuple(index for index in state.members if index not in answer.stranded)
            stranded = (*state.stranded, *answer.stranded)
            return replace(_at_rest(state), members=rest, stranded=stranded, tries=0, whole=False)
        if answer.problem:
            self.retry_at, whole = sweep.ctx.now + RETRY_AFTER_S, state.whole and bool(state.runs)
            return replace(state, trouble=answer.problem[:200], whole=whole)
        if axis_of(sweep.job, state.stage):
            state = replace(state, resume_m=max(state.resume_m, self.entries[answer.target]))
        state = replace(state, whole=answer.whole, tries=state.tries + 1, trouble="")
        return self._begin(state, answer.runs, sweep)

    def _request_extension(self, state: State, sweep: SweepContext) -> None:
        """Ask for the next MPC horizon along the axis, if one is due."""
        job, now, run = sweep.job, sweep.ctx.now, state.runs[0]
        arcs, axis = arcs_of(run.track), axis_of(job, state.stage)
        ahead, ended = arcs.end - state.at_m, run.parts[0].to_m < FAR_M
        short = ahead < SHORT_TRACK_M and not ended and now >= self.retry_at
        if axis is None or (ended and ahead < FINAL_TRACK_M):
            return
        if short or state.at_m > self.extended_m + EXTEND_EVERY_M:
            static = filterfalse(obstacles.moves, sweep.discs.values())
            boxes = obstacles.within(static, arcs.at(state.at_m)[0], OBSTACLE_REACH_M, 0.0)
            name, lineup, speed = self.solver.id_at(now), Lineup.of(job, state), job_speed(job)
            end = self._end_distance(job, axis, lineup)
            request = alignment.leader_request(name, axis, lineup, state, end, speed, boxes)
            self.solver.submit(request, now, SOLVE_TIMEOUT_S)
            self.extended_m = state.at_m

    def _end_distance(self, job: SweepJob, axis: SweepAxis, lineup: Lineup) -> float:
        if self.end_m is None:
            self.end_m = alignment.end_distance(job, axis, lineup)
        return self.end_m

    def _accept_extension(self, state: State, answer: Solution, sweep: SweepContext) -> State:
        """Splice a solved horizon onto the track, and drop what every member has passed."""
        axis, more = axis_of(sweep.job, state.stage), answer.track
        if more is None or not more.arcs:
            self.retry_at = sweep.ctx.now + EXTENSION_RETRY_S
        if axis is None or more is None or not state.sweeping:
            return state
        run, lineup = state.runs[0], Lineup.of(sweep.job, state)
        old = arcs_of(run.track)
        if more.first_m < min(state.at_m, old.end - SPLICE_TOLERANCE_M):
            return state  # it came too late: the leader has passed its start
        messages = (sweep.team[index].message for index in state.members)
        rear = min(m.along_m if m and m.serial == state.serial else -inf for m in messages)
        kept = old.between(max(rear, state.at_m - MAX_HISTORY_M) - HISTORY_MARGIN_M, more.first_m)
        track = ArcTrack(kept.start, kept.first_m, (kept.arcs + more.arcs)[:MAX_ARCS])
        arcs = arcs_of(track)
        point, course, _ = arcs.at(arcs.end)
        blade, near = point + rect(lineup.blade, course), state.planned_m + arcs.end - old.end
        planned, _ = axis.line.project(blade, near - AXIS_WINDOW_M, near + AXIS_WINDOW_M)
        short = self._end_distance(sweep.job, axis, lineup) - planned
        end, ends = arcs.end + min(short, 0), short < END_TOLERANCE_M
        parts = tuple(replace(p, to_m=end - p.behind_m if ends else FAR_M) for p in run.parts)
        return replace(state, runs=(Manoeuvre(1, track, parts),), planned_m=planned)


def _at_rest(state: State) -> State:
    return replace(state, runs=(), speed=0.0, sweeping=False)


def _team_progress(
    state: State, parts: list[MemberPart], sweep: SweepContext
) -> tuple[float, float, bool, bool]:
    """Return the worst lag, the rearmost distance, and if all arrived or any is clearing."""
    lag, rearmost, arrived, clearing = 0.0, inf, True, False
    for part in parts:
        mate, along = sweep.team[part.member], part.from_m
        message = mate.message if mate.message and mate.message.serial == state.serial else None
        if message:
            along = message.along_m + abs(mate.speed) * mate.age
            clearing |= message.clearing
        if not (message and message.arrived):
            lag, arrived = max(lag, part.position_m(state.at_m) - along), False
        rearmost = min(rearmost, along)
    return lag, rearmost, arrived, clearing
