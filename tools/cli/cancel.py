"""`fieldflock cancel`."""

from agent.link.endpoints import DEFAULT_ENDPOINT
from tools.cli.link_options import RobotOption
from tools.cli.terminal import plain
from tools.client import Robot


def command(endpoint: RobotOption = DEFAULT_ENDPOINT) -> None:
    """Stop, drop the job and hand the base back to its manual controls."""
    with Robot(endpoint) as robot:
        print(plain(robot.cancel()))
