"""The file of peers, fed by simulated robots."""

import shutil

import pytest
from msgspec.structs import replace

from agent.runtime import state_file
from agent.runtime.saved_peers import PEERS_FILE, SavedPeers
from agent.schema.orders import ClearPeer
from agent.schema.saved_peers import ClockStamp
from drivers.readings import Command
from tests.agent.meeting import Meeting, lane
from tests.locations import SAMPLES

SAMPLE = SAMPLES / "peers-1.json"
SAVED_AT = ClockStamp("0b8f3c52-6f0e-4d0a-9c57-2a41d7e6b913", 5400.0, 1.79e9)
R2 = "tcp://127.0.0.1:7702"


class Saving(Meeting):
    """r1 saves what it knows of r2, which stands 20 m aside."""

    def __init__(self, folder):
        self.folder, self.writes, self.saved = folder, [], None
        super().__init__(lane(0, 0), lane(20j, 0))
        self.saved = self.open()

    def open(self):
        def clocks():
            return ClockStamp("boot", self.time, 0.0)

        return SavedPeers(self.folder, self["r1"].pilot.known_peers, {R2}, clocks)

    def tick(self):
        super().tick()
        if self.saved:
            self.saved.update(self["r1"].clock.read(self["r1"].truth.time), {"r2": R2})
            self.saved.write_out()


@pytest.fixture
def world(tmp_path, monkeypatch):
    def write(*arguments):
        atomic_write(*arguments)
        saving.writes.append(saving.time)

    saving, atomic_write = Saving(tmp_path), state_file.atomic_write
    monkeypatch.setattr(state_file, "atomic_write", write)
    return saving


def sample(folder, sources, now=SAVED_AT):
    shutil.copy(SAMPLE, folder / PEERS_FILE)
    order = SavedPeers(folder, lambda _: (), sources, lambda: now).restore()
    return {peer.name: peer.uncertainty_m for peer in order.peers} if order else None


def test_only_movement_is_written_and_every_two_seconds_at_most(world):
    world.run_for(15)
    assert len(world.writes) == 1
    world.start("r2").run_for(8)
    steps = [late - early for early, late in zip(world.writes[1:], world.writes[2:], strict=False)]
    assert len(steps) >= 2
    assert all(1.99 < step < 2.2 for step in steps)

    world.switched_off.add("r2")  # its uncertainty now grows, as the save foretells
    world.run_for(3)
    world.writes.clear()
    world.run_for(10)
    assert world.writes == []
    (peer,) = world.open().restore().peers
    assert peer.negotiates
    assert peer.uncertainty_m == pytest.approx(2.0 * (13 + 1) + 1.5, abs=1.5)

    world.ask("r1", ClearPeer(name="r2", parked=True))
    assert not world.open().restore().peers[0].negotiates
    world.ask("r1", ClearPeer(name="r2"))
    assert world.open().restore() is None


def test_a_peer_that_is_driven_off_by_hand_is_written_at_once(world):
    world.tick()
    world["r2"].by_hand = Command(1.0, 0.0, True)
    world.run_for(1.2)
    assert world.open().restore().peers[0].footprint.speed > 0


def test_a_disk_that_fails_is_told_until_it_works_again(world):
    obstacle = world.folder / f"{PEERS_FILE}.draft"
    obstacle.mkdir()
    world.tick()
    assert "cannot be saved" in world.saved.problem()
    obstacle.rmdir()
    world.tick()
    assert (world.saved.problem(), world.open().restore().peers[0].name) == ("", "r2")


@pytest.mark.parametrize(
    ("now", "age_s"),
    [
        (replace(SAVED_AT, uptime_s=5410.0, unix_s=0.0), 10),  # the wall clock was set meanwhile
        (ClockStamp("another boot", 30.0, SAVED_AT.unix_s + 100), 100),
        (ClockStamp("another boot", 30.0, 0.0), 30),  # a clock with no battery
    ],
)
def test_a_peer_that_was_moving_may_have_driven_on_since_the_save(tmp_path, now, age_s):
    assert sample(tmp_path, {R2, "r3"}, now) == {"r2": 3.5 + 2.0 * age_s, "r3": 0.0}


def test_only_the_peers_of_a_present_peer_option_are_restored(tmp_path):
    assert sample(tmp_path, {R2, "r9"}).keys() == {"r2"}
    assert sample(tmp_path, {"r2"}).keys() == {"r2"}  # now with keys
    assert sample(tmp_path, {"tcp://127.0.0.1:7704"}) is None
    assert SavedPeers(tmp_path, lambda _: (), {R2, "r9"}).remembered == {R2}


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: b"",
        lambda data: data[:200],
        lambda data: data.replace(b'"format":1', b'"format":2'),
        lambda data: data.replace(b"46.0,", b"146.0,"),
        lambda data: data.replace(b"r3", b"\xff"),
    ],
)
def test_a_damaged_file_is_set_aside_and_the_warning_stays(tmp_path, spoil):
    (tmp_path / PEERS_FILE).write_bytes(damaged := spoil(SAMPLE.read_bytes()))
    saved = SavedPeers(tmp_path, lambda _: (), {R2})
    assert saved.restore() is None
    saved.update(0.0, {})
    saved.write_out()
    assert "kept as peers.json.unused-1" in saved.problem()
    assert (tmp_path / "peers.json.unused-1").read_bytes() == damaged
