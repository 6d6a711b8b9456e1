"""Tickets keep a late or repeated order from moving the machine, with no clocks compared.

An order that starts motion must carry one. It works once, and expires on the daemon's own clock
sooner than the client stops waiting for the answer.
"""

import secrets

from agent.link.messages import TICKET_LIFE_S

MAX_TICKETS = 4096  # more than the link can issue in a ticket's life


class Tickets:
    def __init__(self) -> None:
        self._expiries: dict[str, float] = {}

    def issue(self, now: float) -> str:
        if len(self._expiries) >= MAX_TICKETS:
            del self._expiries[next(iter(self._expiries))]
        ticket = secrets.token_hex(12)
        self._expiries[ticket] = now + TICKET_LIFE_S
        return ticket

    def redeem(self, ticket: str, now: float) -> float | None:
        """Uses the ticket up. Gives the time at which it expires, or None if it is not valid."""
        expiry = self._expiries.pop(ticket, None)
        return expiry if expiry is not None and now <= expiry else None

    def void_all(self) -> None:
        self._expiries.clear()
