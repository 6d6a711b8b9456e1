"""The road networks that the simulator and the bench sweep, and where their ploughs are parked."""

import json
from collections.abc import Iterable
from math import cos, pi, sin

import numpy as np
import shapely
from msgspec import Struct

from agent.geometry.geodesy import to_wgs84
from agent.schema.route import Origin
from profiles.schema import Profile
from tools.formats.road_features import ROADS_FORMAT, ROADS_KEY
from tools.planning.allocation.geometry import Shape
from tools.planning.allocation.network import Road, RoadNetwork
from tools.sim.models.course import FIELD
from tools.sim.models.ground import GroundModel
from tools.sim.models.truth import WorldPose
from tools.sim.scenarios.scenario import RobotSpec
from tools.sim.scenarios.sweep_run import parked

PAVED = GroundModel()


def parked_ploughs(
    poses: Iterable[WorldPose], profile: Profile, seed: int = 0, origin: Origin = FIELD
) -> list[RobotSpec]:
    numbered = enumerate(poses, 1)
    return [parked(f"r{number}", profile, pose, seed, PAVED, origin) for number, pose in numbered]


class RoadSite(Struct, frozen=True):
    """Roads in the plane of FIELD. The first starts at its origin, as in a file that is read."""

    summary: str
    roads: tuple[Road, ...]
    parked: tuple[WorldPose, ...]
    aprons: tuple[Shape, ...] = ()

    @property
    def network(self) -> RoadNetwork:
        return RoadNetwork(FIELD, self.roads, self.aprons)

    def robot_specs(self, profile: Profile, seed: int = 0) -> list[RobotSpec]:
        return parked_ploughs(self.parked, profile, seed)

    def geojson(self) -> str:
        features = []
        for road in self.roads:
            properties = {"name": road.name, "width": road.width_m, "priority": road.priority}
            properties |= {"verge": road.verge_m, "run_off": road.run_off_m}
            features.append(_feature(shapely.LineString(road.axis), properties))
        features += [_feature(apron, {"kind": "apron"}) for apron in self.aprons]
        listed = ",\n".join(features)
        kind = f'"type": "FeatureCollection", "{ROADS_KEY}": {ROADS_FORMAT}'
        return f'{{{kind}, "features": [\n{listed}\n]}}\n'


def _feature(shape: Shape, properties: dict[str, object]) -> str:
    placed = shapely.transform(
        shape, lambda rows: np.transpose(to_wgs84(FIELD, *rows.T))[:, ::-1].round(9)
    )
    geometry = placed.__geo_interface__
    return json.dumps({"type": "Feature", "properties": properties, "geometry": geometry})


_BEND = tuple((-24 - 11 * cos(n * pi / 24), 33 - 11 * sin(n * pi / 24)) for n in range(13))

AIRPORT = RoadSite(
    "six ploughs sweep two runways and four narrow roads; a vehicle crosses, a plough breaks down",
    (
        Road("main runway", 4.8, 3, ((0, 0), (105, 0)), 4.0, 16.0),
        Road("north runway", 4.8, 2, ((0, 22), (105, 22)), 4.0, 16.0),
        Road("taxiway", 1.6, 1, ((103, 0), (103, -16)), 2.0, 9.0),
        Road("fire road", 1.6, 4, ((-35, 35), *_BEND, (-22, 22)), 2.0, 9.0),
        Road("fuel road", 1.6, 4, ((-18, 50), (-18, 34)), 2.0, 9.0),
        Road("hangar road", 1.6, 4, ((-5, 50), (-5, 34)), 2.0, 9.0),
    ),
    (
        WorldPose(-5.0, 1.6, 0.0),
        WorldPose(-13.5, 0.0, 0.0),
        WorldPose(-8.5, -1.6, 0.0),
        WorldPose(-35.0, 40.0, -pi / 2),
        WorldPose(-18.0, 55.0, -pi / 2),
        WorldPose(-5.0, 55.0, -pi / 2),
    ),
    aprons=(shapely.box(-22, -6.4, 0, 34),),
)

YARD = RoadSite(
    "three ploughs sweep a drive that takes two of them, and a path that takes one",
    (
        Road("drive", 3.2, 2, ((0, 0), (16, 0)), 3.0, 15.0),
        Road("path", 1.6, 1, ((38, 6), (38, 20)), 2.0, 8.0),
    ),
    (WorldPose(-5.5, 0.8, 0.0), WorldPose(-11.3, -0.8, 0.0), WorldPose(38.0, 25.5, -pi / 2)),
    aprons=(shapely.box(16, -6, 44, 6),),
)
