"""Runs the virtual leader, on whichever member hosts it.

All that must outlive a host is in the `Lead`. With no run in hand the team comes to rest, and is
planned for from where its members really are. That one step starts a stage, takes a member back
in, and frees a team that is stuck.
"""

from cmath import rect
from math import dist, inf, sqrt
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from agent.estimation.period import PERIOD
from agent.geometry.arrays import clamp
from agent.pilot.orders import SweepJob
from agent.pilot.situation import Situation
from agent.pilot.sweep import hazards, lining
from agent.pilot.sweep.axis import Axis, axis_of
from agent.pilot.sweep.crew import Crew, Teammate
from agent.pilot.sweep.errand import Errand
from agent.pilot.sweep.follower import AT_REST, PATIENCE, pace_of
from agent.pilot.sweep.lining import Lineup
from agent.pilot.sweep.stages import Move
from agent.pilot.sweep.words import Lead
from agent.planning.horizon.arcs import arcs_of
from agent.planning.horizon.plans import FAR, MOST_ARCS, Block, Mover, Run, Solution, Track, Way

RISE, FALL = 0.7, 0.8  # m/s² of the virtual leader
EASY_LAG, MOST_LAG = 0.8, 2.2  # m behind its slot, between which a member slows the leader to rest
EXTEND_EVERY = 4.0  # m
STUCK_AFTER = 6.0  # s
RETRY_AFTER = 8.0  # s
WAY_PATIENCE = 25.0  # s
REJOIN_WITHIN = 60.0  # m
_TERM = 2**24  # serials


class View(NamedTuple):
    """What the host knows at one tick."""

    job: SweepJob
    crew: Crew
    team: list[Teammate]
    discs: dict[str, Block]
    at: Situation


class Host(Struct):
    errand: Errand = field(default_factory=lambda: Errand("leader"))
    seeking: bool = False  # what is awaited is a way
    entries: tuple[float, ...] = ()  # along the axis, for each target that was asked for
    extended_m: float = -inf  # where the leader was when its track was last extended
    last_m: float | None = None  # see `lining.last_place`
    retry_at: float = -inf
    moved_at: float | None = None

    def step_down(self) -> None:
        self.errand.drop()
        self.seeking, self.extended_m, self.last_m, self.moved_at = False, -inf, None, None

    def step(self, lead: Lead, view: View) -> Lead:
        crew, team, now = view.crew, view.team, view.at.now
        if lead.stage >= len(view.job.stages):
            return lead
        if view.at.mode == "driving":
            lead = self._revise_crew(lead, view)
        mates = [team[index] for index in lead.crew]
        if not mates:
            return lead
        waiting = bool(crew.awaited(team, view.at)) or not crew.agreed(team)
        moving = any(abs(mate.speed) > AT_REST for mate in mates)
        yielding = any(mate.word and mate.word.yielding for mate in mates)
        if self.moved_at is None or moving or waiting or yielding:
            self.moved_at = now
        if answer := self.errand.take(now):
            take, self.seeking = self._take_way if self.seeking else self._extend, False
            lead = take(lead, answer, view)
        if lead.runs:
            lead = self._advance(lead, view, waiting or self.seeking)
        if waiting or self.errand.busy or lead.stage >= len(view.job.stages):
            return lead
        may_plan = not moving and now >= self.retry_at
        stuck = self.moved_at is not None and now - self.moved_at > STUCK_AFTER
        if may_plan and (stuck or not lead.runs):
            lead = self._plan(lead, view)
        if lead.sweeping and not self.errand.busy:
            self._ask_for_more(lead, view)
        return lead

    def _revise_crew(self, lead: Lead, view: View) -> Lead:
        team, out = view.team, view.crew.fallen_out(view.team)
        staying = [index for index in lead.crew if index not in out]
        places = [pose[:2] for index in staying if (pose := team[index].pose)]
        # Stopping and resuming one that was stranded has it tried again.
        stranded = tuple(index for index in lead.stranded if team[index].standing == "fit")
        lead = lead if stranded == lead.stranded else replace(lead, stranded=stranded)
        back = [
            index
            for index, mate in enumerate(team)
            if index not in (*lead.crew, *stranded) and mate.standing == "fit" and mate.pose
            if index == view.crew.me or any(dist(mate.pose[:2], p) < REJOIN_WITHIN for p in places)
        ]
        if not back and len(staying) == len(lead.crew):
            return lead
        view.crew.lead = lead = replace(lead, crew=tuple(sorted(staying + back)))
        self.step_down()
        return lead if lead.sweeping and not back else replace(_at_rest(lead), whole=False, tries=0)

    def _advance(self, lead: Lead, view: View, halted: bool) -> Lead:
        run, arcs = lead.runs[0], arcs_of(lead.runs[0].track)
        parts = [part for part in run.parts if part.member in lead.crew]
        lag, rearmost, arrived, clearing = 0.0, inf, True, False
        for part in parts:
            mate, along = view.team[part.member], part.from_m
            word = mate.word if mate.word and mate.word.serial == lead.serial else None
            if word:
                along = word.along_m + abs(mate.speed) * mate.age
                clearing |= word.clearing
            if not (word and word.arrived):
                lag, arrived = max(lag, part.place(lead.at_m) - along), False
            rearmost = min(rearmost, along)
        if arrived:
            return self._next_run(lead, view)
        last = max(part.to_m + part.behind_m for part in parts) + MOST_LAG
        last = last if last < FAR else arcs.end - lining.COMMITTED
        first, final = arcs.rows(np.array([max(rearmost, run.track.first_m), lead.at_m + 3.0]))
        wanted = min(pace_of(view.job), float(arcs.speeds[min(first, final) : final + 1].min()))
        if not clearing:
            wanted *= clamp((MOST_LAG - lag) / (MOST_LAG - EASY_LAG), 0.0, 1.0)
        wanted = 0.0 if halted else min(wanted, sqrt(2 * FALL * max(last - lead.at_m, 0.0)))
        fall = FALL if lag < EASY_LAG else 3 * FALL
        speed = clamp(wanted, lead.speed - fall * PERIOD, lead.speed + RISE * PERIOD)
        lead = replace(lead, at_m=lead.at_m + speed * PERIOD, speed=speed)
        if speed > 0.3 and lead.trouble:
            lead = replace(lead, trouble="")
        if lead.sweeping:
            reached = lead.planned_m - (arcs.end - lead.at_m) - lag
            if reached > lead.resume_m + 0.5:
                lead = replace(lead, resume_m=reached, tries=0)
        return lead

    def _next_run(self, lead: Lead, view: View) -> Lead:
        if lead.sweeping:
            return self._next_stage(lead, view)
        if len(lead.runs) > 1:
            return self._begin(lead, lead.runs[1:], view)
        return _at_rest(lead)

    def _next_stage(self, lead: Lead, view: View) -> Lead:
        axis = axis_of(view.job, lead.stage)
        self.step_down()
        stage = axis.last + 1 if axis else lead.stage + 1
        return Lead(stage, lead.crew, lead.serial, stranded=lead.stranded)

    def _begin(self, lead: Lead, runs: tuple[Run, ...], view: View) -> Lead:
        self.step_down()
        serial = max(lead.serial, view.crew.term * _TERM) + 1
        return replace(_at_rest(lead), serial=serial, runs=runs, at_m=runs[0].first_m, trouble="")

    def _plan(self, lead: Lead, view: View) -> Lead:
        job, stuck = view.job, bool(lead.runs)
        stage, axis, lineup = job.stages[lead.stage], axis_of(job, lead.stage), Lineup.of(job, lead)
        poses = [pose for index in lead.crew if (pose := view.team[index].pose)]
        if len(poses) < len(lead.crew):
            return lead
        if isinstance(stage, Move):
            if lead.whole and not stuck:
                return self._next_stage(lead, view)
            targets, radius = [(stage.east, stage.north, stage.heading)], stage.radius_m
        else:
            assert axis is not None
            # With no way back to the start, it sweeps on from where it is.
            brought = lead.whole or (bool(lead.trouble) and not lead.tries)
            run = None
            if not stuck and (brought or not lead.tries):  # else some have yet to be moved
                run = lining.sweeping_run(axis, lineup, poses, lead.resume_m, brought)
            if run:
                lead, planned = self._begin(lead, (run,), view), run.track.first_m + lineup.blade
                return replace(lead, sweeping=True, planned_m=planned, whole=False)
            found = lining.entries(axis, lineup, lead.resume_m, lead.sweeping)
            if not found:
                return self._next_stage(lead, view)
            self.entries, targets = tuple(each[0] for each in found), [each[1] for each in found]
            radius = 0.0
        if lead.tries > 4 + 2 * len(lead.crew):
            self.retry_at = inf
            return replace(lead, trouble="every way that was planned came to nothing")
        movers = tuple(map(Mover, lineup.members, lineup.builds, poses, lineup.slots))
        request = Way(
            id=self.errand.id_at(view.at.now),
            movers=movers,
            targets=tuple(targets),
            radius_m=radius,
            speed_m_s=pace_of(job),
            blocks=tuple(_standing(lead, view)),
        )
        self.errand.ask(request, view.at.now, WAY_PATIENCE)
        self.seeking = True
        return lead

    def _take_way(self, lead: Lead, answer: Solution, view: View) -> Lead:
        if answer.stranded and lead.resume_m > 0:
            crew = tuple(index for index in lead.crew if index not in answer.stranded)
            stranded = (*lead.stranded, *answer.stranded)
            return replace(_at_rest(lead), crew=crew, stranded=stranded, tries=0, whole=False)
        if answer.problem:
            self.retry_at = view.at.now + RETRY_AFTER
            return replace(lead, trouble=answer.problem[:200], whole=lead.whole and bool(lead.runs))
        resume = lead.resume_m
        if axis_of(view.job, lead.stage):
            resume = max(resume, self.entries[answer.target])
        lead = replace(lead, whole=answer.whole, tries=lead.tries + 1, resume_m=resume, trouble="")
        return self._begin(lead, answer.runs, view) if answer.runs else _at_rest(lead)

    def _ask_for_more(self, lead: Lead, view: View) -> None:
        run, axis = lead.runs[0], axis_of(view.job, lead.stage)
        ahead, ended = arcs_of(run.track).end - lead.at_m, run.parts[0].to_m < FAR
        short = ahead < 15.0 and not ended and view.at.now >= self.retry_at
        if axis is None or (ended and ahead < 8.0):
            return
        if short or lead.at_m > self.extended_m + EXTEND_EVERY:
            lineup, here = Lineup.of(view.job, lead), arcs_of(run.track).at(lead.at_m)[0]
            request = lining.leading_request(
                self.errand.id_at(view.at.now),
                axis,
                lineup,
                lead,
                self._last_place(view.job, axis, lineup),
                pace_of(view.job),
                hazards.within([b for b in view.discs.values() if _stands(b)], here, 45.0, 0.0),
            )
            self.errand.ask(request, view.at.now, PATIENCE)
            self.extended_m = lead.at_m

    def _last_place(self, job: SweepJob, axis: Axis, lineup: Lineup) -> float:
        if self.last_m is None:
            self.last_m = lining.last_place(job, axis, lineup)
        return self.last_m

    def _extend(self, lead: Lead, answer: Solution, view: View) -> Lead:
        axis, more = axis_of(view.job, lead.stage), answer.track
        if more is None or not more.arcs:
            self.retry_at = view.at.now + 1.0
        if axis is None or more is None or not lead.sweeping:
            return lead
        run, lineup = lead.runs[0], Lineup.of(view.job, lead)
        old = arcs_of(run.track)
        if more.first_m < min(lead.at_m, old.end - 0.01):
            return lead  # it came too late: the leader has passed its start
        words = (view.team[index].word for index in lead.crew)
        places = [w.along_m if w and w.serial == lead.serial else -inf for w in words]
        kept = old.between(max(min(places), lead.at_m - 200.0) - 4.0, more.first_m)
        track = Track(kept.start, kept.first_m, (kept.arcs + more.arcs)[:MOST_ARCS])
        arcs = arcs_of(track)
        point, course, _ = arcs.at(arcs.end)
        near = lead.planned_m + arcs.end - old.end
        planned, _ = axis.locate(point + rect(lineup.blade, course), near - 10.0, near + 10.0)
        short = self._last_place(view.job, axis, lineup) - planned
        parts = tuple(
            replace(part, to_m=arcs.end + min(short, 0) - part.behind_m if short < 0.4 else FAR)
            for part in run.parts
        )
        return replace(lead, runs=(Run(1, track, parts),), planned_m=planned)


def _at_rest(lead: Lead) -> Lead:
    return replace(lead, runs=(), speed=0.0, sweeping=False)


def _stands(block: Block) -> bool:
    return not (block.east_m_s or block.north_m_s)


def _standing(lead: Lead, view: View) -> list[Block]:
    """What moves is left to the followers."""
    names = [view.team[index].name for index in lead.crew]
    blocks = [*view.discs.values(), *hazards.robot_blocks(view.job, view.at, names).values()]
    return [block for block in blocks if _stands(block)]
