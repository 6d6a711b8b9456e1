"""Who drives which part of a field's plan, from where, and from which file."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from agent.pilot.orders import FollowJob, Team
from agent.planning.field import FieldPlan, Share, Wishes
from agent.planning.pieces import Pose
from agent.planning.teams import echelon_distance, least_distance, start_delays
from agent.runtime.intake import check_job
from profiles.errors import UserError
from profiles.schema import Profile
from tools.formats.formation import FORMATION_FORMAT
from tools.formats.plans import job_parts
from tools.sim.fieldwork import Worker


class Place(NamedTuple):
    name: str
    file: Path
    share: Share
    along_m: float = 0.0  # where it parks
    delay_s: float = 0.0
    gap_m: float = 0.0
    offset_m: float = 0.0

    @property
    def start(self) -> Pose:
        line = self.share.line
        index = round(self.along_m / float(line.steps[0]))
        return Pose(complex(line.beside(self.offset_m)[index]), float(line.yaw[index]))


def plan_files(output: Path, wishes: Wishes) -> list[Path]:
    if wishes.robots == 1 or wishes.team == "echelon":
        return [output]
    return [output.with_stem(f"{output.stem}-{n}") for n in range(1, wishes.robots + 1)]


def formation_file(output: Path, wishes: Wishes) -> Path | None:
    if wishes.robots == 1 or wishes.team != "echelon":
        return None
    if not output.name.isprintable():
        raise UserError(f"{output}: a formation file cannot name this. Choose a plainer name.")
    return output.with_suffix(".toml")


def crew_of(plan: FieldPlan, output: Path, wishes: Wishes) -> tuple[list[Place], float | None]:
    """The leader first, and the least distance between two of them."""
    lines, limits = [share.line for share in plan.shares], plan.limits
    if plan.gap:
        last = len(limits.offsets) - 1
        places = [
            Place(
                f"r{n + 1}", output, plan.shares[0], (last - n) * plan.gap, 0.0, n * plan.gap, side
            )
            for n, side in enumerate(round(offset, 6) for offset in limits.offsets)
        ]
        return places, echelon_distance(lines[0], limits, plan.gap)
    if len(lines) == 1:
        return [Place("r1", output, plan.shares[0])], None
    delays = start_delays(lines, limits, wishes.width)
    parts = enumerate(zip(plan_files(output, wishes), plan.shares, delays, strict=True), 1)
    places = [Place(f"r{n}", file, share, delay_s=delay) for n, (file, share, delay) in parts]
    return places, least_distance(lines, delays)


def formation_text(places: Sequence[Place]) -> str:
    lines = [
        "# Give each robot its own name, and an endpoint if its name is not enough to reach it.",
        "# The plan was made for these gaps and offsets, and holds the geofence.",
        f"format = {FORMATION_FORMAT}",
        f"path = {json.dumps(places[0].file.name, ensure_ascii=False)}",
    ]
    for place in places:
        lines += ["", "[[robots]]", f'name = "{place.name}"', f"gap_m = {place.gap_m}"]
        lines.append(f"offset_m = {place.offset_m}")
    return "\n".join(lines) + "\n"


def workers_of(places: Sequence[Place], profile: Profile, lead: float) -> list[Worker]:
    """Their jobs from the written files, as `follow` or `formation` would make and check them."""
    parts = {file: job_parts(file, profile) for file in {place.file for place in places}}
    in_echelon = any(place.gap_m for place in places)
    workers = []
    for place in reversed(places):
        route, work, fence, point = parts[place.file]
        team = Team(places[0].name, place.gap_m) if place.gap_m else Team()
        if in_echelon and not place.gap_m:
            team = Team(members=tuple(each.name for each in places))
        job = FollowJob(
            id=place.name,
            name=place.name,
            route=route,
            work=work,
            fence=fence,
            point=point,
            offset_m=place.offset_m,
            team=team,
        )
        check_job(job, profile)
        along = place.along_m + (lead if point == "trailer" else 0.0)
        workers.append(Worker(place.name, job, along, place.delay_s))
    return workers
