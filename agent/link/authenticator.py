"""CURVE authentication of listening sockets: who may connect, and in which role.

All of a daemon's listening sockets come from one Authenticator, so none is left open by mistake.
"""

import asyncio
import time
from math import inf
from pathlib import Path

import structlog
import zmq
import zmq.asyncio

from agent.link.connections import ConnectionLimiter
from agent.link.endpoints import is_loopback
from agent.link.keys import Identity, KeyFolder, Role, fingerprint
from profiles.errors import UserError

RELOAD_PERIOD_S = 0.5
WARNING_PERIOD_S = 10.0
HANDSHAKE_TIMEOUT_MS = 5000
LINGER_MS = 100  # for the last replies to go out
MIN_IDLE_S = 0.001
IDLE_TO_WORK_RATIO = 4.0  # under a flood each task of the link takes a fifth of the loop's time

log = structlog.get_logger()


async def throttle(began: float) -> None:
    """Leave the loop to others, in proportion to the thread time used since `began`."""
    await asyncio.sleep(max(MIN_IDLE_S, IDLE_TO_WORK_RATIO * (time.thread_time() - began)))


class Authenticator:
    """Secures and binds sockets. Without keys: on loopback only, where everyone has control."""

    def __init__(self, keys: Path | None = None) -> None:
        self.problem = ""  # a warning for the status
        self._folder = KeyFolder(keys) if keys else None
        self._identity = _robot_identity(self._folder) if self._folder else None
        self._roles: dict[str, Role] = {}
        self._connections: list[tuple[ConnectionLimiter, bool]] = []
        self._warned_at = -inf
        if self._folder:
            self._apply_roles(*self._read_roles())
        self.context = zmq.asyncio.Context()
        if self._folder:
            # ZeroMQ asks here about each client; if nobody were bound, it would let every key in.
            self._zap = self.context.socket(zmq.REP)
            self._zap.bind("inproc://zeromq.zap.01")
        self._listeners: list[zmq.asyncio.Socket] = []

    def listen(
        self, socket: zmq.asyncio.Socket, endpoint: str, checks_roles: bool = False
    ) -> ConnectionLimiter:
        """Secure and bind a socket of `context`, before `run`. Every allowed key can connect to it.

        A revocation drops all of its connections, unless the owner `checks_roles` of each message.
        """
        self._listeners.append(socket)
        self._check_exposure(endpoint)
        if self._identity:
            socket.curve_server = True
            socket.curve_secretkey = self._identity.secret
            socket.zap_domain = b"fieldflock"
        socket.handshake_ivl = HANDSHAKE_TIMEOUT_MS
        socket.ipv6 = "[" in endpoint
        connections = ConnectionLimiter(socket, int(endpoint.rpartition(":")[2]))
        self._connections.append((connections, checks_roles))
        try:
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            hint = "; is another daemon running?" if error.errno == zmq.EADDRINUSE else ""
            reason = zmq.strerror(error.errno or 0)
            raise UserError(f"cannot listen on {endpoint}: {reason}{hint}") from None
        return connections

    def role_of(self, frame: zmq.Frame) -> Role | None:
        """Return the present role of the sender, or None if its key has been revoked."""
        if not self._identity:
            return "control"
        try:
            return self._roles.get(str(frame.get("User-Id")))
        except zmq.ZMQError:
            return None

    async def run(self) -> None:
        """Authenticate and prune until cancelled. No client with a key gets in unless this runs."""
        async with asyncio.TaskGroup() as group:
            if self._folder:
                group.create_task(self._serve_zap())
                group.create_task(self._reload())
            for connections, _ in self._connections:
                group.create_task(connections.run())
            await asyncio.Future()

    def close(self) -> None:
        for socket in self._listeners:
            if not socket.closed:
                socket.disable_monitor()
                socket.close(linger=LINGER_MS)
        for connections, _ in self._connections:
            connections.close()
        self.context.destroy(linger=0)

    def _check_exposure(self, endpoint: str) -> None:
        if is_loopback(endpoint.rpartition(":")[0]):
            return
        if not self._folder:
            raise UserError(
                f"refusing to listen on {endpoint} without keys: anyone on the network could "
                "drive the machine. Make some with `fieldflock keys`, and give --keys."
            )
        if len(self._roles) < 2:  # the robot's own is always there
            raise UserError(
                f"refusing to listen on {endpoint}: {self._folder.path} allows no client; add one "
                f"with `fieldflock keys allow`. {self.problem}".strip()
            )

    def _read_roles(self) -> tuple[dict[str, Role], list[str]]:
        assert self._folder
        assert self._identity
        entries, problems = self._folder.allowed()
        # A key that is listed twice gets the lesser role.
        entries.sort(key=lambda entry: entry.value != "control")
        roles = {entry.public.key.hex(): entry.value for entry in entries}
        roles[self._identity.public.key.hex()] = "control"
        return roles, problems

    def _apply_roles(self, roles: dict[str, Role], problems: list[str]) -> None:
        previous, self._roles = self._roles, roles
        for key in roles.keys() | previous.keys() if previous else ():
            if roles.get(key) != previous.get(key):
                role = roles.get(key, "revoked")
                log.info("key_changed", key=fingerprint(bytes.fromhex(key)), role=role)
        if previous.keys() - roles.keys():
            for connections, checks_roles in self._connections:
                if not checks_roles:
                    connections.disconnect_all()
        problem = f"A client is locked out: {problems[0]}" if problems else ""
        if problem and problem != self.problem:
            log.warning("key_not_usable", message=problem)
        self.problem = problem

    async def _reload(self) -> None:
        while True:
            await asyncio.sleep(RELOAD_PERIOD_S)
            self._apply_roles(*await asyncio.to_thread(self._read_roles))

    async def _serve_zap(self) -> None:
        """Answer ZeroMQ's questions in its Authentication Protocol (ZAP, RFC 27)."""
        while True:
            request = await self._zap.recv_multipart()
            began = time.thread_time()
            version, number, _domain, address, _routing, mechanism, *credentials = request
            key = credentials[0] if mechanism == b"CURVE" else b""
            reply = [b"200", b"OK", key.hex().encode()]
            if key.hex() not in self._roles:
                reply = [b"400", b"unknown key", b""]
                if time.monotonic() > self._warned_at + WARNING_PERIOD_S:
                    self._warned_at = time.monotonic()
                    log.warning("key_refused", key=fingerprint(key), address=address.decode())
            await self._zap.send_multipart([version, number, *reply, b""])
            await throttle(began)


def _robot_identity(folder: KeyFolder) -> Identity:
    identity = folder.identity()
    if identity.public.kind != "robot":
        raise UserError(
            f"{folder.path} holds an operator's key, and a daemon needs a robot's; "
            "check --keys and FIELDFLOCK_KEYS"
        )
    if exposure := folder.exposure():
        raise UserError(exposure)
    return identity
