"""Where the robot has lately been. Points are numbered, so that `record` can catch up."""

import secrets
from collections import deque
from itertools import islice

from agent.link.messages import TrailPoint, TrailReply
from agent.pilot.status import PoseReport

TRAIL_POINTS = 6000  # ten minutes
POINTS_PER_REPLY = 500


class Trail:
    def __init__(self) -> None:
        self._run = secrets.token_hex(8)
        self._points: deque[TrailPoint] = deque(maxlen=TRAIL_POINTS)
        self._count = 0

    def add(self, time: float, pose: PoseReport | None) -> None:
        # Without a heading the pose is the antenna's, not the rear axle's.
        if pose and pose.trusted and pose.heading_deg is not None:
            self._points.append(TrailPoint(time, pose.lat, pose.lon, pose.speed_m_s))
            self._count += 1

    def read(self, first: int | None) -> TrailReply:
        oldest = self._count - len(self._points)
        first = self._count if first is None else min(max(first, oldest), self._count)
        points = tuple(islice(self._points, first - oldest, first - oldest + POINTS_PER_REPLY))
        return TrailReply(self._run, first, points, more=first + len(points) < self._count)
