"""The peers that the pilot knows, kept on disk so that a restart frees no ground."""

import time
from collections.abc import Callable, Collection, Mapping
from functools import cache
from math import cos, hypot, radians, remainder, tau
from pathlib import Path

from msgspec.structs import replace

from agent.pilot.peer_table import MAX_DRIFT_M
from agent.runtime.state_file import StateFile, Wording
from agent.schema.orders import RestorePeers
from agent.schema.peers import Footprint, KnownPeer
from agent.schema.saved_peers import PEERS_FORMAT, ClockStamp, PeersFile, SavedPeer

PEERS_FILE = "peers.json"
SAVE_PERIOD_S = 2.0  # at the most, for peers that only move
MOVED_M, TURNED_RAD = 0.1, 0.03  # more than a parked robot's estimate wanders
METRES_PER_DEGREE = 111_195.0
BOOT_ID_FILE = Path("/proc/sys/kernel/random/boot_id")
WORDING = Wording(
    "peers",
    "The saved peers are not readable ({cause}); {kept}. "
    "Until this robot hears a peer again, nothing keeps it clear of that peer.",
    "The peers cannot be saved ({cause}): a restart may forget them.",
)


@cache
def _boot_id() -> str:
    try:
        return BOOT_ID_FILE.read_text().strip()
    except OSError:
        return ""


def read_clocks() -> ClockStamp:
    return ClockStamp(_boot_id(), time.clock_gettime(time.CLOCK_BOOTTIME), time.time())


def age_s(then: ClockStamp, now: ClockStamp) -> float:
    """Return the seconds between two stamps. Only across a reboot is the wall clock needed."""
    if now.boot_id and now.boot_id == then.boot_id:
        return max(now.uptime_s - then.uptime_s, 0.0)
    return max(now.unix_s - then.unix_s, now.uptime_s)  # a clock with no battery starts behind


class SavedPeers:
    """Owns the file of peers.

    `known_peers` is the pilot's. `sources` are the identities of the present `--peer`s.
    """

    def __init__(
        self,
        folder: Path,
        known_peers: Callable[[float], tuple[KnownPeer, ...]],
        sources: Collection[str],
        clocks: Callable[[], ClockStamp] = read_clocks,
    ) -> None:
        self._file = StateFile(folder / PEERS_FILE, PeersFile, PEERS_FORMAT, WORDING)
        self._known_peers, self._clocks, self._loaded = known_peers, clocks, self._file.loaded
        # With keys a --peer is known by its name, so it still counts once keys have been set up.
        self._source_of = {
            each.peer.name: each.peer.name if each.peer.name in sources else each.source
            for each in (self._loaded.peers if self._loaded else ())
            if each.source in sources or each.peer.name in sources
        }
        self.remembered = frozenset(self._source_of.values())  # sources heard in an earlier run
        self._wanted_at = 0.0
        self._saved = {each.peer.name: each for each in self._loaded.peers} if self._loaded else {}

    def problem(self) -> str:
        return self._file.problem()

    def restore(self) -> RestorePeers | None:
        """Return the order for the first tick. A peer that was moving may have driven on since."""
        if not (self._loaded and self._source_of):
            return None
        gone_s = age_s(self._loaded.saved_at, self._clocks())
        peers = (
            replace(each.peer, uncertainty_m=_uncertainty_m(each, gone_s))
            for each in self._loaded.peers
            if each.peer.name in self._source_of
        )
        return RestorePeers(id="restore-peers", peers=tuple(peers))

    def update(self, now: float, heard: Mapping[str, str]) -> None:
        """Have the peers written if they have changed. `heard` is the source of each name."""
        known, sources = self._known_peers(now), self._source_of | dict(heard)
        self._source_of = {peer.name: sources.get(peer.name, "") for peer in known}
        if not self._is_due(known, now - self._wanted_at):
            return
        self._saved = {}
        for peer, later in zip(known, self._known_peers(now + 1.0), strict=True):
            speed = max(later.uncertainty_m - peer.uncertainty_m, 0.0)
            self._saved[peer.name] = SavedPeer(peer, self._source_of[peer.name], speed)
        self._file.put(PeersFile(PEERS_FORMAT, self._clocks(), (*self._saved.values(),)))
        self._wanted_at = now

    async def run(self) -> None:
        """Write until cancelled."""
        await self._file.run()

    def write_out(self) -> None:
        """Write what is due, in the calling thread."""
        self._file.write_out()

    def _is_due(self, known: tuple[KnownPeer, ...], since_s: float) -> bool:
        saved = self._saved
        if saved.keys() != self._source_of.keys() or any(
            _kind(peer, self._source_of[peer.name])
            != _kind(saved[peer.name].peer, saved[peer.name].source)
            or (_roams(peer) and not _roams(saved[peer.name].peer))
            for peer in known
        ):
            return True
        return since_s >= SAVE_PERIOD_S and any(
            _has_moved(saved[peer.name], peer, since_s) for peer in known
        )


def _kind(peer: KnownPeer, source: str) -> tuple[str, bool, bool]:
    """Return what is saved at once when it changes."""
    return source, peer.negotiates, peer.footprint is None


def _roams(peer: KnownPeer) -> bool:
    """Return whether it may be driving anywhere, so that its ground grows while it is unheard."""
    return peer.footprint is not None and peer.footprint.speed != 0


def _uncertainty_m(saved: SavedPeer, since_s: float) -> float:
    return min(saved.peer.uncertainty_m + saved.speed_m_s * since_s, MAX_DRIFT_M)


def _has_moved(saved: SavedPeer, peer: KnownPeer, since_s: float) -> bool:
    """Return whether the save no longer tells the ground that the peer takes up."""
    old, new = saved.peer.footprint, peer.footprint
    if old is None or new is None:
        return False
    if _shape(old) != _shape(new):
        return True
    turns = (new.yaw or 0.0) - (old.yaw or 0.0), new.hitch - old.hitch
    return (
        abs(peer.uncertainty_m - _uncertainty_m(saved, since_s)) > MOVED_M
        or max(abs(remainder(turn, tau)) for turn in turns) > TURNED_RAD
        or _distance_m(old, new) > MOVED_M
    )


def _shape(footprint: Footprint) -> tuple[object, ...]:
    size = footprint.tail, footprint.nose, footprint.half_width
    return size, footprint.outline, footprint.yaw is None


def _distance_m(old: Footprint, new: Footprint) -> float:
    """Return a short distance on a sphere: a projection for each save would be slow to set up."""
    east_deg = remainder(new.lon - old.lon, 360) * cos(radians(new.lat))
    return METRES_PER_DEGREE * hypot(east_deg, new.lat - old.lat)
