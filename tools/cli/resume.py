"""`fieldflock resume`."""

from agent.link.endpoints import DEFAULT_ENDPOINT
from tools.cli.link_options import RobotOption
from tools.cli.terminal import plain
from tools.client import Robot


def command(endpoint: RobotOption = DEFAULT_ENDPOINT) -> None:
    """Drive on after a stop, a fault or a restart."""
    with Robot(endpoint) as robot:
        print(plain(robot.resume()))
