"""Carries out the operator's orders, or says why not."""

from msgspec.structs import replace

from agent.geometry.geodesy import convergence, to_globe, to_plane
from agent.pilot import autosteer
from agent.pilot.faults import Findings, report, with_effect
from agent.pilot.orders import (
    Answer,
    Cancel,
    Heartbeat,
    Order,
    PlaceObstacles,
    Progress,
    Reshape,
    Restore,
    Resume,
    Start,
    Stop,
    SweepJob,
)
from agent.pilot.situation import Situation
from agent.pilot.state import PilotState
from agent.pilot.surroundings import check_lidar
from agent.pilot.sweep.task import Sweeping
from agent.pilot.tasks import Task, task_for
from agent.pilot.watch import Watch


def obey(order: Order, state: PilotState, at: Situation, findings: Findings) -> Answer:
    supervisor, task, refusal = state.supervisor, state.task, ""
    match order:
        case Stop():
            done = "Stopping." if supervisor.mode in ("driving", "stopping") else "At rest."
            if at.profile.drive.by_person:
                done = autosteer.RELEASED
            if supervisor.mode != "idle":
                supervisor.hold("Stopped by the operator.")
        case Cancel():
            done = "The job is cancelled." if state.job else "There is no job."
            state.cancelling = task is not None or supervisor.engaged
            if supervisor.mode != "idle":
                supervisor.hold("Cancelled by the operator.")
        case Start(job=job):
            done = f"Following {job.name}{f': {job.length:.1f} m' if job.length else ''}."
            watch = Watch(at.now, state.estimator.locator.shift)
            fresh = task_for(job, Progress(0, 0.0), at, watch)
            refusal = _set_off(fresh, state, at, findings, done)
        case Resume():
            done = "Driving on."
            if task is None or state.job is None:
                refusal = "There is no job to resume."
            elif supervisor.mode != "driving":
                task.watch.heard_at = at.now  # whoever sends this is watching
                refusal = _set_off(task, state, at, findings, done)
        case Heartbeat(job_id=job_id):
            done = "Heard."
            if task and task.job.id == job_id:
                task.watch.heard_at = at.now
            else:
                refusal = "That is not the robot's job."
        case Reshape(shape=shape):
            done = "The team changes its shape."
            refusal = state.fellowship.herald.announce(shape, at.name, at.contacts)
            if isinstance(task, Sweeping):
                refusal = "A sweeping team has its shapes from its job." if state.job else refusal
            elif task and state.job and not refusal:
                task.take_up(shape, task.tracker.distance, at.name)
        case PlaceObstacles(job_id=job_id, obstacles=obstacles):
            done, refusal = "The obstacles are placed.", "That is not the robot's sweeping job."
            if isinstance(task, Sweeping) and state.job and task.job.id == job_id:
                refusal = task.hazards.place(obstacles, at.now)
        case Restore(job=job, progress=progress):
            done = f"Holding {job.name} from before the restart. Resume or cancel it."
            if state.job or not job.holds(progress):
                refusal = "The saved job cannot be restored."
            else:
                state.task = task_for(job, progress, at, Watch(at.now))
                supervisor.hold(done)
    return Answer(order.id, not refusal, refusal or done)


def resume_after_steady_fix(state: PilotState, at: Situation, findings: Findings) -> None:
    safety, task = at.profile.safety, state.task
    if (
        safety.resume_after_steady_fix
        and task
        and not task.watch.check_heartbeat(task.job, at.now)
        and state.supervisor.only_waits_for_fix(at.now, safety.steady_fix_s)
        and _set_off(task, state, at, findings, "The fix is steady again.")
    ):
        state.supervisor.hold("")  # refused once, it is for a person to decide


def blockers(state: PilotState, findings: Findings) -> tuple[str, ...]:
    """Why no job would be accepted now."""
    if state.supervisor.mode == "driving":
        return ("It is driving a job. Stop or cancel that first.",)
    if state.supervisor.mode == "stopping":
        return ("It is still braking.",)
    blocking = with_effect(findings, "stop")
    return tuple(report(name, detail).message for name, detail in blocking.items())


def _set_off(task: Task, state: PilotState, at: Situation, findings: Findings, message: str) -> str:
    """Starts to drive, or gives the reason why not."""
    estimate, origin, plane = at.estimate, state.estimator.locator.origin, task.job.origin
    reasons = blockers(state, findings | check_lidar(task.job, state, at.now, at.profile))
    by_person = at.profile.drive.by_person
    if by_person and (refusal := autosteer.refusal(task.job, at)):
        return refusal
    if abs(estimate.speed) > 0.1 and not (reasons or by_person):
        reasons = ("The machine is moving. Let it come to rest.",)
    if reasons or origin is None:
        return " ".join(reasons) or "There is no position yet."
    # The estimator moves to the job's plane only once the job is known to be near.
    place = to_globe(origin, estimate.east, estimate.north)
    east, north = to_plane(plane, *place)
    yaw = estimate.yaw - convergence(origin, *place) + convergence(plane, *place)
    at = at._replace(
        estimate=replace(estimate, east=east, north=north, yaw=yaw),
        contacts={name: contact for name, contact in at.contacts.items() if contact.fresh},
    )
    refusal = task.set_off(at, resuming=task is state.task)
    if not refusal:
        if task is not state.task:
            state.fellowship.herald.forget()
        state.task, state.cancelling = task, False
        located = task.job.located if isinstance(task.job, SweepJob) else ()
        state.fellowship.roster.forget_silent(at.now, located)
        state.supervisor.drive(message)
    return refusal
