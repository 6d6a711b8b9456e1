"""From a VLP-16's UDP payloads to one Scan for each turn. velodyne-decoder reads the points."""

import struct
from math import pi, radians, tau

import numpy as np

from drivers.lidar.scan import COLUMN, ELEVATIONS, RINGS, pack_ranges, sector
from drivers.readings import Scan
from profiles.devices import Lidar
from profiles.errors import UserError

PACKET_BYTES = 1206
PRODUCT = 0x22
RETURN_MODES = (0x37, 0x38, 0x39)
HOUR_US = 3_600_000_000
MAX_TURN_S = 0.25  # it turns 5 to 20 times a second
MAX_PACKETS = 400  # in a turn, with dual returns
_WIDEST_PACKET = radians(10)
_FIELDS = struct.Struct("<" + "2xH96x" * 12 + "IBB")  # the blocks' azimuths, stamp, mode, product
_FLAGS = b"\xff" * 12 + b"\xee" * 12  # the first bytes of the blocks, then their second ones


class Vlp16Codec:
    """Gathers packets into scans. `problem` says why the last was of no use, if it was not."""

    def __init__(self, settings: Lidar, index: int = 0) -> None:
        try:
            import velodyne_decoder
        except ImportError:
            raise UserError(
                "A lidar needs velodyne-decoder: pip install 'fieldflock[lidar]'"
            ) from None
        self._library, self._index = velodyne_decoder, index
        config = velodyne_decoder.Config(model=velodyne_decoder.Model.VLP16)
        self._decoder = velodyne_decoder.ScanDecoder(config)
        self._first, self._columns = sector(settings)
        self._width = self._columns * COLUMN
        self._packets: list[bytes] = []
        # For each: its arrival, the device's seconds since the first, and its angle into the view.
        self._marks: list[tuple[float, float, float]] = []
        self._first_stamp = 0
        self.problem = ""

    def feed(self, packet: bytes, time: float) -> list[Scan]:
        fields = _FIELDS.unpack(packet) if len(packet) == PACKET_BYTES else ()
        self.problem = _fault_of(packet, fields)
        if self.problem:
            return []
        # It turns clockwise, so it enters the view at the left edge.
        left_edge = self._first + self._width - COLUMN / 2
        angle = (left_edge + radians(fields[0] / 100) + _WIDEST_PACKET) % tau - _WIDEST_PACKET
        stamp, scans = fields[12], []
        since = (stamp - self._first_stamp) % HOUR_US / 1e6
        if self._marks:
            began, _, _ = self._marks[0]
            stale = max(time - began, since) > MAX_TURN_S or len(self._marks) >= MAX_PACKETS
            if stale or angle > self._width or angle < self._marks[-1][2] - pi / 4:
                scans = self._close(time)
        if angle <= self._width:
            if not self._marks:
                self._first_stamp, since = stamp, 0.0
            self._packets.append(packet)
            self._marks.append((time, since, angle))
        return scans

    def _close(self, now: float) -> list[Scan]:
        packets, self._packets = self._packets, []
        arrival, since, angle = np.array(self._marks).T
        self._marks = []
        if angle[-1] - angle[0] < COLUMN:
            return []
        rate = since[-1] / (angle[-1] - angle[0])
        # The packet that was delayed least ties the device's clock to ours.
        middle = (arrival - since).min() + rate * (self._width / 2 - angle[0])
        ranges = pack_ranges(self._thin(packets))
        age, sweep = round(float(now - middle), 4), round(float(rate * self._width), 4)
        return [Scan(now, age, sweep, self._first, ranges, self._index)]

    def _thin(self, packets: list[bytes]) -> np.ndarray:
        """The nearest return of each ring in each column, so that no thin post is lost."""
        library = self._library
        # The library takes a packet item by item, which is quicker from a list than from bytes.
        batch = library.PacketVector([library.VelodynePacket(0.0, [*each]) for each in packets])
        points = self._decoder.decode(batch)[1]
        table = np.full(RINGS * (self._columns + 1), np.inf)  # a last column for those out of view
        x, y = points[:, library.PointField.x], points[:, library.PointField.y]
        ring = points[:, library.PointField.ring].astype(int)
        column = ((np.arctan2(y, x) - self._first + COLUMN / 2) % tau / COLUMN).astype(int)
        ranges = np.hypot(x, y) / np.cos(ELEVATIONS)[ring]
        np.minimum.at(table, ring * (self._columns + 1) + np.minimum(column, self._columns), ranges)
        table = table.reshape(RINGS, -1)[:, :-1]
        return np.where(np.isinf(table), 0.0, table)


def _fault_of(packet: bytes, fields: tuple[int, ...]) -> str:
    if not fields:
        return f"its packets have {len(packet)} bytes, and a VLP-16's data has {PACKET_BYTES}"
    stamp, mode, product = fields[12:]
    if product != PRODUCT:
        return f"its product code is {product:#04x}, and a VLP-16's is {PRODUCT:#04x}"
    sound = packet[0:1200:100] + packet[1:1200:100] == _FLAGS and max(fields[:12]) < 36000
    return "" if sound and mode in RETURN_MODES and stamp <= HOUR_US else "its packets are damaged"
