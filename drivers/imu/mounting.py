"""From a sensor's own axes to the body's."""

from math import atan2, cos, hypot, radians, sin

from drivers.readings import Vector


def vertical(roll: float, pitch: float) -> Vector:
    """The reference frame's z axis, seen from axes at these Z-Y-X angles."""
    return -sin(pitch), sin(roll) * cos(pitch), cos(roll) * cos(pitch)


class Mounting:
    """The sensor's roll, pitch and yaw on the body, in degrees, Z-Y-X."""

    def __init__(self, angles_deg: Vector) -> None:
        self._turns = [(cos(radians(angle)), sin(radians(angle))) for angle in angles_deg]

    def rotate(self, vector: Vector) -> Vector:
        x, y, z = vector
        (cos_roll, sin_roll), (cos_pitch, sin_pitch), (cos_yaw, sin_yaw) = self._turns
        y, z = cos_roll * y - sin_roll * z, sin_roll * y + cos_roll * z
        z, x = cos_pitch * z - sin_pitch * x, sin_pitch * z + cos_pitch * x
        return cos_yaw * x - sin_yaw * y, sin_yaw * x + cos_yaw * y, z

    def tilt(self, up: Vector) -> tuple[float, float]:
        """The body's roll and pitch, from where up is in the sensor's axes."""
        x, y, z = self.rotate(up)
        return atan2(y, z), atan2(-x, hypot(y, z))
