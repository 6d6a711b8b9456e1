"""A simulated machine behind pseudo-terminals, moving in real time on a thread of its own."""

import threading
import time
from contextlib import ExitStack, closing
from typing import Self

from drivers.readings import BaseState, Fix, Inertial, Odometry, Reading, SteeringAngle
from profiles.schema import Profile
from tools.bench.base import SlcanBase
from tools.bench.encoding import XsensEncoder, encode_nmea
from tools.bench.ports import Port
from tools.sim.hand import HandDriver
from tools.sim.machine import Machine
from tools.sim.scenarios import Scenario


class Bench:
    """The ports exist, and the machine lives, inside a `with` block.

    The scenario's faults are timed from when the machine first sets off. Benches with the
    same `began`, on the monotonic clock, share one simulated time.
    """

    def __init__(
        self,
        scenario: Scenario,
        profile: Profile,
        seed: int = 0,
        name: str = "r1",
        began: float | None = None,
    ) -> None:
        self.machine = Machine(scenario, profile, seed, name)
        self._began = began
        self.hand: HandDriver | None = None
        self.set_off = False  # it has been driven, by hand or over CAN
        self._scenario, self._profile = scenario, profile
        self._base = SlcanBase(profile)
        self._xsens = XsensEncoder(profile.imu.mounting_deg)
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._live, name="bench", daemon=True)
        self._ports = ExitStack()

    def __enter__(self) -> Self:
        self.gnss, self.imu, self.can = (
            self._ports.enter_context(closing(Port())) for _ in range(3)
        )
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ending.set()
        self._thread.join()
        self._ports.close()

    @property
    def alive(self) -> bool:
        return self._thread.is_alive()

    @property
    def port_options(self) -> list[str]:
        """For `fieldflock run`."""
        return ["--gnss", self.gnss.path, "--imu", self.imu.path, "--can", f"slcan:{self.can.path}"]

    def drive_by_hand(self) -> None:
        """Someone takes the controls, whatever comes over CAN, until the end of the course."""
        self.hand = HandDriver(self._scenario.course, self._profile)

    def _live(self) -> None:
        plant, began = self.machine.plant, self._began or time.monotonic()

        def wait_until(moment: float) -> bool:
            return not self._ending.wait(max(began + moment - time.monotonic(), 0))

        while wait_until(plant.truth.time):
            self._base.refusing = plant.damage.deaf
            answers, command = self._base.receive(self.can.read())
            self.can.write(answers)
            self.gnss.read()  # both stream unasked, and ignore what they are told
            self.imu.read()
            if self.hand and not self.hand.finished:
                command = self.hand.drive(plant.truth, self.machine.scorer.marks[-1])
            if command:
                plant.command(command)
                if command.speed and not self.set_off:
                    self.set_off = True
                    for fault in self._scenario.faults:
                        self.machine.faults.add(fault)
            # The plant runs one step ahead of the clock, so that each reading leaves on time.
            for reading in self.machine.step():
                wait_until(reading.time)
                self._send(reading)

    def _send(self, reading: Reading) -> None:
        match reading:
            case Fix():
                self.gnss.write(encode_nmea(reading, self._profile.gnss.heading_offset_deg or 0.0))
            case Inertial():
                self.imu.write(self._xsens.encode(reading, self.machine.plant.truth.heading))
            case BaseState():
                self._base.state = reading
            case Odometry() | SteeringAngle():
                self.can.write(self._base.report(reading))
