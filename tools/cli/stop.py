"""`fieldflock stop`."""

from agent.link.endpoints import DEFAULT_ENDPOINT
from tools.cli.link_options import RobotOption
from tools.cli.terminal import plain
from tools.client import Robot


def command(endpoint: RobotOption = DEFAULT_ENDPOINT) -> None:
    """Brake along the path and keep the job. This is not an emergency stop."""
    with Robot(endpoint) as robot:
        print(plain(robot.stop()))
