"""The operator socket. It shares the loop with the control task, so it rations its own time."""

import asyncio
import time
from collections.abc import Callable
from functools import partial

import structlog
import zmq
import zmq.asyncio

from agent.link.endpoints import full_endpoint, is_loopback
from agent.link.messages import MAX_MESSAGE_BYTES, Refused, Reply, Request, decode_request, encode
from profiles.errors import UserError

Respond = Callable[[Reply], None]
Handler = Callable[[Request, Respond], None]  # responds once, now or later; never blocks

QUEUE_LENGTH = 16  # messages held for one client, each way
REST_PER_WORK = 4.0  # under a flood the link takes a fifth of the loop's time

log = structlog.get_logger()


class OperatorServer:
    """Binds at once, so that a wrong endpoint is reported before any device is opened."""

    def __init__(self, endpoint: str) -> None:
        self.endpoint = full_endpoint(endpoint)
        self._context = zmq.asyncio.Context()
        self._socket = self._context.socket(zmq.ROUTER)
        # The same socket without futures, for the frames that arrive together with the first.
        self._direct: zmq.Socket[bytes] = zmq.Socket.shadow(self._socket.underlying)
        try:
            self._socket.maxmsgsize = MAX_MESSAGE_BYTES
            self._socket.rcvhwm = self._socket.sndhwm = QUEUE_LENGTH
            self._socket.ipv6 = "[" in self.endpoint
            self._admit_clients()
            self._socket.bind(self.endpoint)
        except zmq.ZMQError as error:
            self.close()
            hint = "; is another daemon running?" if error.errno == zmq.EADDRINUSE else ""
            reason = zmq.strerror(error.errno or 0)
            raise UserError(f"cannot listen on {self.endpoint}: {reason}{hint}") from None
        except UserError:
            self.close()
            raise

    def _admit_clients(self) -> None:
        """Decides who may connect. Without keys that is this computer alone."""
        if not is_loopback(self.endpoint):
            raise UserError(
                f"refusing to listen on {self.endpoint}: anyone on the network could drive the "
                "machine. Listen on 127.0.0.1 and reach it through an SSH tunnel."
            )

    async def serve(self, handle: Handler) -> None:
        """ZeroMQ takes from each client in turn, so a flood does not queue ahead of a stop."""
        while True:
            client = await self._socket.recv()
            began = time.thread_time()
            frame = self._direct.recv()
            if self._direct.rcvmore:
                await self._drop_further_frames()
                self._send(client, 0, Refused("malformed", "a request is a single frame"))
                continue
            number, request = decode_request(frame)
            respond = partial(self._send, client, number)
            if isinstance(request, Refused):
                respond(request)
            else:
                try:
                    handle(request, respond)
                except Exception as error:
                    log.exception("request_failed")
                    respond(Refused("internal", f"the daemon failed on this request: {error!r}"))
            await asyncio.sleep(max(0.001, REST_PER_WORK * (time.thread_time() - began)))

    async def _drop_further_frames(self) -> None:
        while True:
            await asyncio.sleep(0)
            for _ in range(100):
                if not self._direct.rcvmore:
                    return
                self._direct.recv(copy=False)

    def _send(self, client: bytes, number: int, reply: Reply) -> None:
        if not self._socket.closed:
            # Done at once: a ROUTER drops what a client has no room for, and never waits.
            self._socket.send_multipart([client, encode(number, reply)], zmq.DONTWAIT)

    def close(self) -> None:
        self._context.destroy(linger=100)
