"""What `status` tells of the corrections. Loads nothing heavy."""

from typing import Literal

from msgspec import Struct

State = Literal["connecting", "waiting", "streaming", "retrying"]


class NtripReport(Struct, frozen=True, kw_only=True):
    caster: str  # HOST:PORT/MOUNT
    state: State  # waiting: logged in, and nothing has come yet
    problem: str  # why the last connection ended, until corrections flow again
    age_s: float | None  # since a correction was last written to the receiver
    connections: int  # that were tried
    received_bytes: int
    dropped: int  # corrections that the receiver's port did not take in time
