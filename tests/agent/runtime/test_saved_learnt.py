"""What is learnt, from one run through the state folder into the next."""

import json
import re
import shutil
from copy import copy
from math import degrees

import msgspec
import pytest
from msgspec.structs import replace

from agent.pilot.snapshot import pack_state, unpack_state
from agent.runtime.saved_learnt import LEARNT_FILE, SAVE_PERIOD_S, SavedLearnt, profile_digest
from agent.schema.learnt import Estimated, LearntFile
from agent.schema.orders import ForgetLearnt, RestoreLearnt, Resume, Start
from profiles.devices import Baud, UdpPortNumber
from profiles.loader import load_profile, override
from tests.agent.driving import ask, fault_names, parked, scenario_of, started, until_rest
from tests.locations import SAMPLES
from tools.commissioning.doctor.wear import check_wear
from tools.sim.models.course import arc, straight
from tools.sim.models.model_errors import ModelErrors
from tools.sim.run import job_for

PIECES = straight(14, 2), arc(8, 60, 2), straight(8, 2)
SOUND = scenario_of(*PIECES)
WORN = scenario_of(
    *PIECES,
    model_errors=ModelErrors(
        steering_play_deg=2.5,
        steering_offset_deg=-2.0,
        steering_lag_factor=1.5,
        drive_dead_zone_m_s=0.2,
    ),
)


@pytest.fixture(scope="module")
def worn():
    robot = started(WORN, load_profile("aroco"))
    until_rest(robot)
    return robot


@pytest.fixture
def values(worn):
    return worn.pilot.learnt_values()


def save(folder, values, profile, name="r1"):
    saved = SavedLearnt(folder, lambda: values, name, profile)
    saved.update(0.0)
    saved.write_out()


def reopened(folder, profile, name="r1"):
    return SavedLearnt(folder, lambda: None, name, profile)


def restored(scenario, profile, order):
    robot = parked(scenario, profile)
    assert ask(robot, order).accepted
    return robot


def test_a_restart_begins_where_the_last_run_ended(tmp_path, aroco, worn, values):
    save(tmp_path, values, aroco)
    replugged = override(aroco, {"gnss.port": "/dev/ttyACM7"})
    robot = restored(WORN, aroco, reopened(tmp_path, replugged).restore())
    before, after = worn.status.learnt, robot.status.learnt
    assert after.restored
    assert before.linkage_play_deg > 1.5
    assert before.drive_dead_zone_m_s > 0.15
    kept = "steering_offset_deg", "steering_lag_s", "linkage_play_deg", "drive_dead_zone_m_s"
    for name in kept:
        assert getattr(after, name) == pytest.approx(getattr(before, name), rel=0.01)
    assert after.slip_deg_per_m_s2 == pytest.approx(aroco.body.slip_deg_per_m_s2)
    assert unpack_state(pack_state(robot.pilot.state)).learnt.trusted == values


def test_a_mended_machine_unlearns(aroco, values):
    stale = replace(values, servo_play_rad=0.02, drive_loss_m_s=0.2)
    robot = restored(SOUND, aroco, RestoreLearnt(values=stale))
    ask(robot, Start(job=job_for(SOUND, aroco)))
    assert "Stop that first" in ask(robot, ForgetLearnt()).message
    figures, learnt = until_rest(robot), robot.status.learnt
    assert figures.lateral_max_m < 0.04
    left = (learnt.steering_offset_deg - 0.6) / (degrees(stale.steering_offset_rad.value) - 0.6)
    assert abs(left) < 0.2
    assert learnt.steering_lag_s == pytest.approx(0.3, rel=0.2)
    assert learnt.servo_play_deg == learnt.linkage_play_deg == learnt.drive_loss_m_s == 0


@pytest.mark.parametrize("size", [-1e6, 0.0, 1e6])
def test_wild_values_are_clamped(aroco, values, size):
    fields = msgspec.structs.asdict(values).items()
    wild = {key: Estimated(size, size) if isinstance(v, Estimated) else size for key, v in fields}
    learnt = restored(SOUND, aroco, RestoreLearnt(values=replace(values, **wild))).status.learnt
    assert abs(learnt.steering_offset_deg) < 12
    assert 0.14 < learnt.steering_lag_s < 1
    assert 0.9 <= learnt.gyro_scale <= 1.1
    assert 0 <= learnt.linkage_play_deg < 5.2
    assert 0 <= learnt.drive_dead_zone_m_s <= 0.5


def test_forgetting_removes_the_file(tmp_path, aroco, values):
    save(tmp_path, values, aroco)
    robot = parked(SOUND, aroco)
    saved = SavedLearnt(tmp_path, robot.pilot.learnt_values, "r1", aroco)
    assert ask(robot, saved.restore()).accepted
    assert ask(robot, ForgetLearnt()).accepted
    saved.update(1.0)
    saved.write_out()
    learnt = robot.status.learnt
    assert (learnt.steering_offset_deg, learnt.linkage_play_deg, learnt.restored) == (0, 0, False)
    assert not list(tmp_path.iterdir())


def test_it_is_written_once_a_minute_at_most(tmp_path, aroco, values):
    newer, given = replace(values, drive_loss_m_s=0.125), [values]
    saved = SavedLearnt(tmp_path, lambda: given[-1], "r1", aroco)
    for now, expected in ((0.0, values), (SAVE_PERIOD_S - 1, values), (SAVE_PERIOD_S, newer)):
        saved.update(now)
        saved.write_out()
        assert reopened(tmp_path, aroco).restore().values == expected
        given.append(newer)


@pytest.mark.parametrize(
    ("name", "changes", "reason"),
    [
        ("r2", {}, "it is of the robot 'r1'"),
        ("r1", {"name": "other"}, "it is of the profile 'aroco'"),
        ("r1", {"body.wheelbase_m": 1.3}, "the profile has changed since"),
    ],
)
def test_other_values_are_dropped_and_it_says_so(tmp_path, aroco, values, name, changes, reason):
    save(tmp_path, values, aroco)
    saved = reopened(tmp_path, override(aroco, changes), name)
    assert saved.restore() is None
    assert reason in saved.problem()
    assert [file.name for file in tmp_path.iterdir()] == [f"{LEARNT_FILE}.unused-1"]


@pytest.mark.parametrize(
    "text", [b"", b"\xff\x00", b"[" * 50_000, b'{"format": 1}', b'{"format": 2}'], ids=len
)
def test_a_damaged_file_is_set_aside(tmp_path, aroco, text):
    (tmp_path / LEARNT_FILE).write_bytes(text)
    (check,) = check_wear(tmp_path, aroco, named=False)
    assert (check.result, "not readable" in check.found) == ("warning", True)
    saved = reopened(tmp_path, aroco)
    assert saved.restore() is None
    assert "not readable" in saved.problem()
    assert (tmp_path / f"{LEARNT_FILE}.unused-1").read_bytes() == text


def test_the_first_format_opens_and_the_shipped_profile_still_owns_it(tmp_path, aroco):
    shutil.copy(SAMPLES / "learnt-1.json", tmp_path / LEARNT_FILE)
    stored = json.loads((tmp_path / LEARNT_FILE).read_text())
    assert reopened(tmp_path, aroco).restore().values == msgspec.convert(stored, LearntFile).values


def test_the_doctor_names_the_worn_part(tmp_path, aroco, values):
    assert check_wear(tmp_path, aroco, named=False) == []
    assert "nothing is learnt" in check_wear(tmp_path, aroco, named=True)[0].found
    save(tmp_path, replace(values, linkage_play_rad=0.07, drive_threshold_m_s=0.35), aroco)
    play, drive, gyro = check_wear(tmp_path, aroco, named=False)
    assert (play.result, drive.result, gyro.result) == ("failed", "warning", "ok")
    assert play.found == "too worn: the steering has 4° of play (the limit is 3.5°)"
    (check,) = check_wear(tmp_path, load_profile("hunter2"), named=False)
    assert "does not apply" in check.found


def test_two_profiles_in_one_folder_each_keep_their_values(tmp_path, aroco, values):
    other = override(aroco, {"name": "other"}), replace(values, drive_loss_m_s=0.125)
    for profile, own in ((aroco, values), other):
        save(tmp_path, own, profile)
    for profile, own in 2 * ((aroco, values), other):
        saved = reopened(tmp_path, profile)
        assert (saved.restore().values, saved.problem()) == (own, "")
    assert len(list(tmp_path.iterdir())) == 2


def test_wrong_saved_values_cost_one_stop_within_the_creep(aroco, values):
    lane, wrong = scenario_of(straight(5, 2)), replace(values, odometry_scale=Estimated(0.5, 0.0))
    robot = restored(lane, aroco, RestoreLearnt(values=wrong))
    ask(robot, Start(job=job_for(lane, aroco)))
    assert until_rest(robot).travelled_m < 1.2  # the creep, and braking from 0.6 m/s
    assert fault_names(robot)
    assert robot.pilot.learnt_values() is None
    robot.run_for(1)
    assert ask(robot, Resume()).accepted
    until_rest(robot)
    assert robot.status.job.finished


def test_a_byte_order_mark_is_no_damage(tmp_path, aroco):
    marked = b"\xef\xbb\xbf" + (SAMPLES / "learnt-1.json").read_bytes()
    (tmp_path / LEARNT_FILE).write_bytes(marked)
    assert reopened(tmp_path, aroco).restore().values.linkage_play_rad == 0.06


@pytest.mark.parametrize("name", ["aroco-dual", "aroco-trailer-scanners", "tractor-aio"])
def test_no_port_or_baud_rate_counts_as_part_of_the_machine(name):
    """It finds such keys by their names and types, so also those that are added later."""

    def variants(value):
        """Yield copies in which one such key differs, with its name. They need not be valid."""
        if isinstance(value, tuple):
            for at, each in enumerate(value):
                yield from (
                    (key, (*value[:at], new, *value[at + 1 :])) for key, new in variants(each)
                )
        for field in msgspec.structs.fields(value) if isinstance(value, msgspec.Struct) else ():
            old = getattr(value, field.name)
            news = [*variants(old)]
            if field.type in (Baud, Baud | None, UdpPortNumber):
                news = [(field.name, 4800)]
            elif re.search(r"(^|_)(port|baud|sender|address|host)s?($|_)", field.name):
                news = [(field.name, "elsewhere")]
            for key, new in news:
                msgspec.structs.force_setattr(changed := copy(value), field.name, new)
                yield key, changed

    profile = load_profile(name)
    changes = [*variants(profile)]
    assert {"port", "heading_port", "heading_baud", "machine_port", "rtcm_port"} <= dict(
        changes
    ).keys()
    assert [key for key, other in changes if profile_digest(other) != profile_digest(profile)] == []
    assert profile_digest(override(profile, {"body.mass_kg": 999})) != profile_digest(profile)
