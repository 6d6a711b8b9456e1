"""What robots tell each other to settle the right of way (docs/right-of-way.md).

A robot's envelope is the ground that it will sweep in the rest of its job. It is cut into cells of
CELL_M along the route, and every number here that is not a length counts such cells. A range of
cells ends before the cell that is named. An area, as of a sweeping job, is the one cell 0.
"""

from typing import Annotated

from msgspec import Meta

from agent.schema.vehicles import ArrayRecord

CELL_M = 0.5
MAX_CHUNK_CELLS = 128
MAX_CHUNK_BYTES = 8192
MAX_AREA_RINGS = 32
MAX_TICKET = 2**30
MAX_UNCERTAINTY_CM = 10**7

Cell = Annotated[int, Meta(ge=0, le=2**30)]
Serial = Annotated[int, Meta(ge=0, le=2**40)]
Centimetres = Annotated[int, Meta(ge=-10_000, le=10_000)]
_Name = Annotated[str, Meta(max_length=64)]
_Bytes = Annotated[bytes, Meta(max_length=MAX_CHUNK_BYTES)]


class OutlinePart(ArrayRecord, frozen=True):
    """A rectangle on the machine, measured from its rear axle; or on a trailer, from the hitch."""

    back_cm: Centimetres  # negative behind
    front_cm: Centimetres
    half_width_cm: Centimetres
    towed: bool = False


class Outline(ArrayRecord, frozen=True):
    """A machine with its trailer and implement."""

    parts: Annotated[tuple[OutlinePart, ...], Meta(min_length=1, max_length=4)]
    hitch_cm: Centimetres = 0  # behind the rear axle


class EnvelopeChunk(ArrayRecord, frozen=True):
    """The cells `first` to `end` of an envelope, in the plane of an origin.

    Both kinds of data are little-endian int32. `poses` has rows of cell boundary, east and north
    in cm, yaw and hitch angle in mrad, and margin in cm; those between are interpolated. `rings`
    has the outer ring and then the holes of an area, as rows of east and north in cm.
    """

    lat: Annotated[float, Meta(ge=-90, le=90)]
    lon: Annotated[float, Meta(ge=-180, le=180)]
    outline: Outline
    first: Cell
    end: Cell
    poses: _Bytes = b""
    rings: Annotated[tuple[_Bytes, ...], Meta(max_length=MAX_AREA_RINGS)] = ()


class PairMessage(ArrayRecord, frozen=True):
    """What a robot tells one peer. Without one, it asks nothing of that peer."""

    name: _Name  # of the peer
    envelope: Serial  # the peer's, to which the next three refer
    known: Cell  # the sender has that envelope up to here
    yield_serial: Serial = 0  # of the request that it answers
    yielded: Cell = 0  # it keeps off the peer's cells up to here
    serial: Serial = 0  # changes whenever `requested` falls, which gives the rest back
    requested: Cell = 0  # it asks the peer to keep off its own cells up to here
    wanted: Cell = 0  # what it would ask, if it were not giving way
    blocking: bool = False  # it stands on the ground that the peer wants, or cannot stop before it
    doubtful: bool = False  # it stands too near that ground, for the doubt of their positions


class RightOfWayMessage(ArrayRecord, frozen=True):
    envelope: Serial = 0  # changes with the envelope; zero without one
    progress: Cell = 0  # it has left the cells before this
    horizon: Cell = 0  # it cannot pass this without looking at its peers again
    end: Cell = 0  # of the cells that it has worked out so far
    complete: bool = False  # the job ends there
    ticket: Annotated[int, Meta(ge=-MAX_TICKET, le=MAX_TICKET)] | None = None  # the lowest is first
    waiting_for: _Name = ""
    cut_off: bool = False  # it waits for want of a link with that robot
    # How far it may be from its footprint; without one, how far it has rolled since it started.
    uncertainty_cm: Annotated[int, Meta(ge=0, le=MAX_UNCERTAINTY_CM)] = 0
    pairs: Annotated[tuple[PairMessage, ...], Meta(max_length=64)] = ()
    chunk: EnvelopeChunk | None = None  # one at a time, until all peers have them
