"""The ground that logs say was worked, as GeoJSON (docs/implement.md)."""

import json
from array import array
from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import nan
from typing import Any, NamedTuple

import msgspec
import numpy as np
import shapely
from shapely.geometry import mapping
from shapely.geometry.polygon import orient

from agent.geometry.arrays import Array
from agent.geometry.geodesy import convergence, to_plane, to_wgs84
from agent.geometry.trailer_kinematics import axle_behind
from agent.schema.route import Origin
from profiles.errors import UserError, quoted
from profiles.schema import Implement
from tools.analysis.logs.history import LoggedOutputs, RobotHistory
from tools.analysis.logs.reader import RecordedTick
from tools.analysis.map.machine_shape import MachineShape
from tools.analysis.worked_ground import Strip, WorkedGround, area_of

WORKED_FORMAT = 1
THINNING_M = 0.005
GRID_DEG = 1e-8  # about a millimetre
MAX_STEP_M, MAX_PAUSE_S = 2.0, 1.5  # between two ticks; the way across more is not known
MAX_REACH_M = 500_000.0  # from the first work, within which one plane serves


class WorkHistory(RobotHistory):
    """A history that also has the implement's command, the hitch angle and the machine."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.implement, self.hitch_deg = array("b"), array("d")
        self.machines: dict[int, MachineShape] = {}  # each from its row on
        self._files = 0

    def add_row(self, tick: RecordedTick, outputs: LoggedOutputs, timing: dict[str, Any]) -> None:
        if self._files != len(self.headers):
            self._files = len(self.headers)
            machine = msgspec.convert(self.headers[-1].profile, MachineShape)
            if machine != next(reversed(self.machines.values()), None):
                self.machines[len(self)] = machine
        self.implement.append(bool(outputs.command.get("implement")))
        hitch = (outputs.status.get("pose") or {}).get("hitch_deg")
        self.hitch_deg.append(nan if hitch is None else hitch)
        super().add_row(tick, outputs, timing)

    @property
    def placed(self) -> Array:
        """Whether each row has a position and a heading."""
        return np.asarray(np.isfinite(self["lat"] + self["lon"] + self["heading_deg"]))

    def strips(self, origin: Origin, width_m: float | None) -> Iterator[Strip]:
        """Yield each spell of work, in the plane of `origin`."""
        for (first, machine), end in zip(
            self.machines.items(), [*list(self.machines)[1:], len(self)], strict=True
        ):
            rows = first + np.flatnonzero(self.placed[first:end])
            middle, heading = self._bar(rows, machine, origin)
            times, on = self["time_s"][rows], np.frombuffer(self.implement, np.int8)[rows]
            lost = (np.abs(np.diff(middle)) > MAX_STEP_M) | (np.diff(times) > MAX_PAUSE_S)
            cuts = np.flatnonzero(lost | np.isin(rows[1:], self.breaks)) + 1
            width = width_m or machine.working_width
            for span in (slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(rows)])):
                ticks, yaws = times[span], np.unwrap(heading[span])
                for start, stop in _spells(ticks, on[span], machine.implement):
                    inner = slice(*np.searchsorted(ticks, (start, stop)))
                    when = np.concatenate([[start], ticks[inner], [stop]])
                    along = np.interp(when, ticks, middle[span])
                    yield Strip(along, np.interp(when, ticks, yaws), width)

    def _bar(self, rows: Any, machine: MachineShape, origin: Origin) -> tuple[Any, Array]:
        lat, lon = self["lat"][rows], self["lon"][rows]
        east, north = to_plane(origin, lat, lon)
        if not (np.hypot(east, north) < MAX_REACH_M).all():
            raise UserError(
                f"the logs of {quoted(self.name)} lie over {MAX_REACH_M / 1000:g} km from the "
                "first work; export each place on its own"
            )
        turned = convergence(origin, lat.item(0), lon.item(0)) if len(rows) else 0.0
        yaw, middle = np.radians(90 - self["heading_deg"][rows]) + turned, east + 1j * north
        if machine.blade and not machine.implement:
            return middle + machine.blade.ahead_m * np.exp(1j * yaw), yaw
        if machine.trailer is None:
            return middle, yaw
        hitch = np.radians(np.nan_to_num(np.frombuffer(self.hitch_deg)[rows]))
        east, north = axle_behind(yaw, hitch, machine.trailer)
        return middle + east + 1j * north, yaw + hitch


def _spells(times: Array, on: Any, implement: Implement | None) -> list[tuple[float, float]]:
    """Return the times between which an implement with these delays worked."""
    on_s, off_s = (implement.on_delay_s, implement.off_delay_s) if implement else (0.0, 0.0)
    spells: list[tuple[float, float]] = []
    for first, end in np.flatnonzero(np.diff(on, prepend=0, append=0)).reshape(-1, 2):
        start, stop = times.item(first), times.item(min(end, len(times) - 1))
        until = min(stop + off_s, times.item(-1))
        if spells and start <= spells[-1][1]:  # it had not yet stopped
            spells[-1] = spells[-1][0], until
        elif start + on_s < stop:
            spells.append((start + on_s, until))
    return spells


class WorkedExport(NamedTuple):
    text: str
    summary: str
    notes: list[str]


def export_worked(histories: Sequence[WorkHistory], width_m: float | None) -> WorkedExport:
    """Return the GeoJSON of all these robots' work. `width_m` overrides their profiles'."""
    working = {h: np.flatnonzero(h.placed & np.array(h.implement, bool)) for h in histories}
    workers = [history for history, rows in working.items() if len(rows)]
    if not workers:
        raise UserError("no implement was switched on in these logs, so no ground was worked")
    first, row = workers[0], working[workers[0]][0]
    origin = Origin(first["lat"].item(row), first["lon"].item(row))
    strips = {history.name: list(history.strips(origin, width_m)) for history in workers}
    ground = WorkedGround.of(strip for each in strips.values() for strip in each)
    figures = _figures(ground) | {"robots": list(strips)}
    summary = (
        f"Worked {ground.worked.area / 1e4:.4f} ha; {ground.overlap.area:.1f} m² of that "
        f"({figures['overlap_percent']:.1f} %) more than once"
    )
    if not (field := _fenced(workers, origin)).is_empty:
        figures |= {"field_m2": round(field.area, 1), "field_percent": ground.percent_of(field)}
        summary += f"; {figures['field_percent']:.1f} % of the ground inside the geofence"
    features = [_feature("worked", ground.worked, figures, origin)]
    for name, own in strips.items() if len(strips) > 1 else ():
        its = WorkedGround.of(own)
        features.append(_feature("robot", its.worked, {"robot": name} | _figures(its), origin))
    twice = {"area_m2": figures["overlap_m2"]}
    features.append(_feature("overlap", ground.overlap, twice, origin))
    document = {
        "type": "FeatureCollection",
        "fieldflock_worked": WORKED_FORMAT,
        "features": features,
    }
    notes = [
        f"{history.name}'s profile states no implement.width_m, so its own "
        f"{machine.working_width:g} m are taken. Give the true width with --width."
        for history in workers
        for machine in history.machines.values()
        if not (width_m or machine.stated_width)
    ]
    return WorkedExport(json.dumps(document, ensure_ascii=False) + "\n", summary + ".", notes)


def _figures(ground: WorkedGround) -> dict[str, Any]:
    area, overlap = ground.worked.area, ground.overlap.area
    return {
        "area_m2": round(area, 1),
        "overlap_m2": round(overlap, 1),
        "overlap_percent": round(100 * overlap / area, 2) if area else 0.0,
        "length_m": round(ground.length_m, 1),
    }


def _fenced(histories: Sequence[WorkHistory], origin: Origin) -> shapely.MultiPolygon:
    """Return the ground inside the geofences of all their jobs."""
    fences = []
    for job in (job for history in histories for job in history.jobs.values() if job.rings):
        places = (to_wgs84(job.origin, *ring.T) for ring in job.rings)
        outer, *holes = (np.column_stack(to_plane(origin, *place)) for place in places)
        fences.append(shapely.make_valid(shapely.Polygon(outer, holes)))
    return area_of(fences)


def _feature(
    role: str, area: shapely.MultiPolygon, properties: dict[str, Any], origin: Origin
) -> dict[str, Any]:
    def in_degrees(points: Array) -> Array:
        return np.column_stack(to_wgs84(origin, *points.T.copy())[::-1])

    placed = shapely.make_valid(shapely.transform(area.simplify(THINNING_M), in_degrees))
    parts = shapely.get_parts(shapely.get_parts(shapely.set_precision(placed, GRID_DEG)))
    polygons = [orient(part) for part in parts if part.geom_type == "Polygon" and part.area]
    geometry = mapping(shapely.MultiPolygon(polygons)) if polygons else None
    return {"type": "Feature", "properties": {"role": role} | properties, "geometry": geometry}
