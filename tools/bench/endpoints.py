"""Loopback ports that nothing is using, for daemons that the user need not find."""

import socket
from contextlib import ExitStack, suppress


def free_ports(count: int) -> int:
    """The first of so many in a row."""
    while True:
        with ExitStack() as stack:
            probes = [stack.enter_context(socket.socket()) for _ in range(count)]
            probes[0].bind(("127.0.0.1", 0))
            first: int = probes[0].getsockname()[1]
            with suppress(OSError, OverflowError):
                for rank, probe in enumerate(probes[1:], 1):
                    probe.bind(("127.0.0.1", first + rank))
                return first


def free_endpoint() -> str:
    """The port after it, which a daemon takes for its peers, is free too."""
    return f"tcp://127.0.0.1:{free_ports(2)}"
