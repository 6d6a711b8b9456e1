"""Tickets keep a late or repeated order from moving the machine, with no clocks compared.

An order that starts motion must carry one. It works once, and expires on the daemon's own clock
sooner than the client stops waiting for the answer.
"""

import secrets
from math import inf

from agent.link.messages import TICKET_LIFE_S

MAX_TICKETS = 4096  # more than the link can issue in a ticket's life


class Tickets:
    def __init__(self) -> None:
        self._issued: dict[str, float] = {}

    def issue(self, now: float) -> str:
        if len(self._issued) >= MAX_TICKETS:
            del self._issued[next(iter(self._issued))]
        ticket = secrets.token_hex(12)
        self._issued[ticket] = now
        return ticket

    def redeem(self, ticket: str, now: float, life_s: float = TICKET_LIFE_S) -> float | None:
        """Uses the ticket up. Gives the time at which it expires, or None if it is not valid."""
        expiry = self._issued.pop(ticket, -inf) + min(life_s, TICKET_LIFE_S)
        return expiry if now <= expiry else None

    def void_all(self) -> None:
        self._issued.clear()
