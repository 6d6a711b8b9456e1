"""The drivers on the daemon's own event loop, which decodes late what it has stamped at once."""

import asyncio
import os
import time
from contextlib import closing
from functools import wraps

from drivers.port_loop import MAX_BACKLOG_BYTES, PortLoop, catch_up
from drivers.readings import Command, Inertial, Odometry, PortState, SendFailure
from drivers.transport import IN_USE, SerialPort
from tests.drivers.test_devices import GO, Machine, until
from tests.drivers.wire import gga, item, mtdata, pair
from tools.sim.bench.ports import PseudoTerminal

RATES, WHEELS = mtdata(item(0x8020, (0.0, 0.0, 0.1))), pair(0x1F, 1.0, 1.0)


def on_port_loop(test):
    @wraps(test)
    def run(**fixtures):
        with asyncio.Runner(loop_factory=PortLoop) as runner:
            runner.run(test(**fixtures))

    return run


async def started(profile, folder):
    machine = Machine(profile, folder, None)
    machine.task = asyncio.create_task(machine.devices.run())
    await until(lambda: machine.is_open("gnss", "imu", "base"))
    machine.readings.clear()
    return machine


async def send(terminal, data):
    """Write, and wait until the loop holds it. Return the times between which it was read."""
    backlog, before = asyncio.get_running_loop()._backlog, time.monotonic()
    count = len(backlog)
    terminal.write(data)
    await until(lambda: len(backlog) > count)
    return before, time.monotonic()


@on_port_loop
async def test_readings_keep_their_order_and_the_times_of_their_arrival(aroco, tmp_path):
    machine = await started(aroco, tmp_path)
    windows = [
        await send(machine.imu, RATES),
        await send(machine.gnss, gga(1.0) + gga(1.1)[:-1]),
        await send(machine.can, WHEELS),
    ]
    assert machine.readings == []
    catch_up()
    firsts = {}
    for reading in machine.readings:
        firsts.setdefault(type(reading).__name__, reading.time)
    assert [*firsts] == ["Inertial", "Fix", "Odometry"]
    assert all(low <= at <= high for (low, high), at in zip(windows, firsts.values(), strict=True))
    await machine.stop()


@on_port_loop
async def test_a_repeat_heeds_what_the_adapter_said_before_it(aroco, tmp_path, monkeypatch):
    monkeypatch.setattr("drivers.base.slcan._SETTLE_S", 0.0)
    monkeypatch.setattr("drivers.base.driver.HOLD_S", 60.0)
    machine = await started(aroco, tmp_path)
    machine.devices.command(GO)
    machine.can.write(WHEELS + b"\a")
    await until(lambda: machine.can.speeds()[-1:] == [0.0])  # and nothing here has caught up
    assert [type(each) for each in machine.readings] == [Odometry, SendFailure]
    await machine.stop()


@on_port_loop
async def test_bytes_come_before_the_loss_of_their_port_which_is_opened_again(aroco, tmp_path):
    machine = await started(aroco, tmp_path)
    await send(machine.imu, RATES)
    machine.imu.unplug()
    await until(lambda: machine.of(PortState))
    assert [type(each) for each in machine.readings[:2]] == [Inertial, PortState]
    machine.imu.plug()
    await until(lambda: machine.is_open("imu"))
    await send(machine.imu, RATES)
    await machine.stop()
    assert machine.traffic("imu") == 2 * RATES


@on_port_loop
async def test_a_flood_is_decoded_as_it_comes_and_timers_still_fire(aroco, tmp_path):
    machine = await started(aroco, tmp_path)
    for _ in range(4):
        machine.imu.write(RATES * (MAX_BACKLOG_BYTES // 2 // len(RATES)))
        await asyncio.sleep(0.005)
    await until(lambda: len(machine.readings) * len(RATES) > MAX_BACKLOG_BYTES - len(RATES))
    await machine.stop()


@on_port_loop
async def test_a_codec_that_raises_keeps_no_stop_off_the_bus(aroco, tmp_path, monkeypatch):
    machine, errors = await started(aroco, tmp_path), []
    asyncio.get_running_loop().set_exception_handler(lambda _, told: errors.append(told))
    monkeypatch.setattr("drivers.imu.xsens.XsensCodec.feed", lambda *_: 1 / 0)
    await send(machine.imu, RATES)
    machine.devices.command(Command(0.0, 0.0, True))
    await until(lambda: machine.can.speeds()[:1] == [0.0])
    assert [type(told["exception"]) for told in errors] == [ZeroDivisionError]
    await machine.stop()


@on_port_loop
async def test_a_second_reader_is_noticed_and_its_own_reads_are_not():
    heard, states = [], []
    with closing(PseudoTerminal()) as line:
        port = SerialPort(
            line.path, 115200, lambda data, _: heard.append(data), states.append, True
        )
        task = asyncio.create_task(port.run())
        await until(lambda: states)
        await send(line, b"ours")
        await asyncio.sleep(0.01)
        assert states == [""]
        line.write(b"taken")
        assert os.read(line._far, 9) == b"taken"
        await until(lambda: IN_USE in states[-1])
        assert heard == [b"ours"]
        task.cancel()
        await asyncio.wait([task])
