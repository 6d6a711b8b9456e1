"""Identifies the steering's dead time, lag and backlash by multiple-model adaptive estimation.

A bank of models, each a dead time, two equal first-order lags and a backlash, is fed the real
commands. The one whose angle has kept closest to the feedback is believed. The bank spans half to
three times the profile's lag, so the result is bounded whatever the data.

The backlash is all that lies between the command and the angle sensor: the servo's dead band, and
play ahead of the sensor. It looks much like a lag, which is why the two are fitted together.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from agent.estimation.backlash import MAX_PLAY_RAD, PLAYS_RAD, follow
from agent.geometry.arrays import Array, clamp, largest, smallest
from agent.schema.tick import PERIOD_S
from profiles.schema import AxleSteering, Profile

HISTORY_TICKS = 10  # commands kept; bounds the dead time
SUBSTEPS = 4
FORGETTING_FACTOR = 0.998  # a tick: about a minute of driving
BIAS_GAIN = 0.02  # a tick
MAX_BIAS_RAD = 0.03
MAX_RESIDUAL_RAD = 0.05  # a larger one costs no more
PRIOR_WEIGHT_RAD2 = 1e-4  # draws the choice to the profile's lag and the usual dead time
USUAL_DEAD_SHARE = 0.3  # of the whole lag
PLAY_COST_SHARE = 0.7  # of the cost without backlash, that a model with it must stay under
PLAY_PRIOR_RAD2 = 4e-5  # and by this much, or the first metre's lag would be taken for backlash
MAX_PLAY_FIT_RAD = 0.01  # rms; steering that no model fits is not following, rather than loose
RESTORED_WEIGHT_RAD2 = 3e-4  # draws the choice to the last run's model, and fades like data
RESTORED_PLAY_SCALE_RAD = 0.02  # an error of the backlash that costs this weight
SENSOR_MOVE_RAD, STILL_TICKS = 0.005, 10  # a sensor that moves less for this long may be stuck

_HALF_PLAYS = PLAYS_RAD[:, None] / 2
_TRAPEZOID = np.array([0.5, *[1.0] * (SUBSTEPS - 1), 0.5]) / SUBSTEPS


class _ModelBank(NamedTuple):
    dead_time: Array
    time_constant: Array
    share: Array  # of its way that each lag goes in a substep
    prior: Array  # cost of each model before any data
    # The first lag is linear, so its whole tick is one product. A row for each substep holds its
    # mean output times `share`, and the last row its output at the end.
    by_commands: Array  # [past command, row x model]
    by_inner: Array  # [row, model]: for each rad of its output at the start


@lru_cache(maxsize=8)
def _bank(lag: float) -> _ModelBank:
    grid = np.meshgrid(2 ** (np.arange(-8, 14) / 8), [0.1, 0.2, 0.3, 0.4, 0.55, 0.7, 0.85])
    ratio, dead_share = grid[0].ravel(), grid[1].ravel()
    dead_time = np.minimum(lag * ratio * dead_share, (HISTORY_TICKS - 2) * PERIOD_S)
    substep = PERIOD_S / SUBSTEPS
    start = substep * np.arange(SUBSTEPS)[:, None, None] - dead_time[None, :, None]
    issued = -PERIOD_S * np.arange(HISTORY_TICKS)
    overlap = np.minimum(start + substep, issued + PERIOD_S) - np.maximum(start, issued)
    prior = PRIOR_WEIGHT_RAD2 * (np.log(ratio) ** 2 + (dead_share - USUAL_DEAD_SHARE) ** 2)
    time_constant = (lag * ratio - dead_time) / 2
    share = 1 - np.exp(-substep / time_constant)
    by_commands, by_inner = _first_lag(overlap.clip(0) / substep, share)
    return _ModelBank(dead_time, time_constant, share, prior, by_commands, by_inner)


def _first_lag(delay_weights: Array, share: Array) -> tuple[Array, Array]:
    """Return the bank's last two fields. The weights are [substep, model, past command]."""
    inner = np.zeros((HISTORY_TICKS + 1, len(share)))  # by each command, and by its own start
    inner[-1], rows = 1.0, []
    for weights in delay_weights:
        before, inner = inner, (1 - share) * inner
        inner[:-1] += share * weights.T
        rows.append(share * (before + inner) / 2)
    table = np.stack([*rows, inner], axis=1)
    return table[:-1].reshape(HISTORY_TICKS, -1), table[-1]


def _axle(profile: Profile, rear: bool) -> AxleSteering:
    return (profile.rear_steering or profile.steering) if rear else profile.steering


class ActuatorState(Struct, frozen=True):
    """The steering as it is now, for a controller to predict from.

    Angles and commands are those of the wheels: as if there were no backlash.
    """

    dead_time: float
    time_constant: float  # of each of two lags in series
    inner: float  # output of the first lag
    angle: float  # output of the second
    bias: float  # settled angle minus command
    commands: tuple[float, ...]  # newest first, one a tick
    play: float = 0.0  # from one flank to the other, between the command and the wheels
    slack: float = 0.0  # the last command as it was sent, minus `commands[0]`

    @property
    def lag(self) -> float:
        return self.dead_time + 2 * self.time_constant


class SteeringLagEstimator(Struct):
    inner: Array  # [lag model]
    angle: Array
    commands: Array
    sensed: Array  # [backlash, lag model]: the angle behind the backlash, over the last tick
    bias: Array
    cost: Array
    chosen: tuple[int, int]
    weight: float = 0.0  # ticks in the costs
    residual: float = 0.0  # the feedback minus the believed model
    model_error: float = 0.0  # rad by which the feedback is outside all that the models allow
    moved_to: float = 0.0  # the feedback as it last moved
    still_ticks: int = 0  # since then
    unanswered: tuple[float, float] | None = None  # the range of the commands since then
    rear: bool = False  # it is of the rear axle

    @classmethod
    def start(cls, profile: Profile, rear: bool = False) -> "SteeringLagEstimator":
        prior = _bank(_axle(profile, rear).lag_s).prior
        inner, angle = np.zeros_like(prior), np.zeros_like(prior)
        sensed, bias, cost = (np.zeros((len(PLAYS_RAD), len(prior))) for _ in range(3))
        commands = np.zeros(HISTORY_TICKS)
        return cls(inner, angle, commands, sensed, bias, cost, (0, int(prior.argmin())), rear=rear)

    def restore(self, dead_time: float, lag: float, play: float, profile: Profile) -> None:
        """Believe the model nearest to these values, as firmly as a few metres of driving would."""
        bank = self._models(profile)
        lags = bank.dead_time + 2 * bank.time_constant
        lag, play = clamp(lag, lags.min(), lags.max()), clamp(play, 0.0, MAX_PLAY_RAD)
        dead_time = clamp(dead_time, 0.0, lag)
        timing = np.log(lags / lag) ** 2 + (bank.dead_time / lags - dead_time / lag) ** 2
        backlash = ((PLAYS_RAD[:, None] - play) / RESTORED_PLAY_SCALE_RAD) ** 2
        self.cost = RESTORED_WEIGHT_RAD2 * (timing + backlash) - bank.prior + bank.prior.min()
        self.still_ticks = 0
        self._choose(bank)

    def forget(self, profile: Profile) -> None:
        """Drop the scores of the models, which go on running."""
        self.cost, self.bias = np.zeros_like(self.cost), np.zeros_like(self.cost)
        self.weight = 0.0
        self._choose(self._models(profile))

    def reset_to(self, angle: float) -> None:
        """Put every model at rest at this angle, as while something else steers."""
        for angles in (self.inner, self.angle, self.commands, self.sensed):
            angles.fill(angle)
        self.residual, self.model_error, self.unanswered = 0.0, 0.0, None

    def update(self, command: float, feedback: list[float], moving: bool, profile: Profile) -> None:
        """Run the models on the last tick's `command`, and score them on its `feedback`."""
        bank = self._models(profile)
        mean = self._run(command, bank, _axle(profile, self.rear).max_rate)
        np.maximum(self.sensed, mean - _HALF_PLAYS, out=self.sensed)
        np.minimum(self.sensed, mean + _HALF_PLAYS, out=self.sensed)
        if not feedback:
            return
        measured = sum(feedback) / len(feedback)
        self.still_ticks += 1
        if abs(measured - self.moved_to) > SENSOR_MOVE_RAD:
            self.moved_to, self.still_ticks = measured, 0
        residual = measured - self.sensed
        if moving:  # at rest the tyres scrub, and many machines steer more slowly or not at all
            self._score(residual, profile)
            self._choose(bank)
        self.residual, row = residual.item(self.chosen), self.chosen[0]
        allowed = residual[[0, row]] if row else residual[0]
        ignored = self._unanswered_rad(moving) - MAX_PLAY_RAD
        self.model_error = max(smallest(allowed), -largest(allowed), ignored, 0.0)

    def _run(self, command: float, bank: _ModelBank, max_rate: float) -> Array:
        """Move each model's lags on by a tick, and return their mean output over it."""
        self.commands = np.array([command, *self.commands.tolist()[:-1]])
        rows = bank.by_inner * self.inner
        rows += self.commands.dot(bank.by_commands).reshape(rows.shape)
        most = np.array(max_rate * PERIOD_S / SUBSTEPS)
        least, angles = np.array(-most), [self.angle]
        for substep in range(SUBSTEPS):
            step = rows[substep] - bank.share * angles[-1]
            angles.append(angles[-1] + np.minimum(np.maximum(step, least), most))
        self.inner, self.angle = rows[-1], angles[-1]
        mean: Array = _TRAPEZOID.dot(angles)
        return mean

    @property
    def play(self) -> float:
        """The backlash from the command to the sensor, in rad from one flank to the other."""
        return float(PLAYS_RAD[self.chosen[0]])

    def lag(self, profile: Profile) -> float:
        """Return the believed model's seconds from command to angle."""
        bank, index = self._models(profile), self.chosen[1]
        return bank.dead_time.item(index) + 2 * bank.time_constant.item(index)

    def best(self, profile: Profile, hidden_play: float = 0.0, wheel: float = 0.0) -> ActuatorState:
        """Return the state of the believed model.

        `hidden_play` lies behind the sensor, and `wheel` is the angle behind that.
        """
        bank, index = self._models(profile), self.chosen[1]
        residual, dead_time = self.residual, bank.dead_time.item(index)
        angle = follow(self.sensed.item(self.chosen), self.angle.item(index), self.play)
        if hidden_play:
            angle = follow(wheel - residual, angle, hidden_play)
        # What is on its way to the wheels meets the backlash in turn.
        play, commands = self.play + hidden_play, self.commands.tolist()
        inner = reached = follow(angle, self.inner.item(index), play)
        for age in range(int(dead_time / PERIOD_S), -1, -1):
            reached = commands[age] = follow(reached, commands[age], play)
        return ActuatorState(
            dead_time=dead_time,
            time_constant=bank.time_constant.item(index),
            inner=inner + residual,
            angle=angle + residual,
            bias=clamp(self.bias.item(self.chosen), -MAX_BIAS_RAD, MAX_BIAS_RAD),
            commands=tuple(commands),
            play=play,
            slack=self.commands.item(0) - reached,
        )

    def _models(self, profile: Profile) -> _ModelBank:
        return _bank(_axle(profile, self.rear).lag_s)

    def _unanswered_rad(self, moving: bool) -> float:
        """Return how far the commands have ranged, long enough ago, while the sensor has stood.

        A sensor that sticks halfway between the commands is never far from either.
        """
        if not moving or self.still_ticks <= HISTORY_TICKS:
            self.unanswered = None
            return 0.0
        oldest = self.commands[-2:].tolist()  # two, since a single tick may move nothing
        low, high = self.unanswered or (max(oldest), min(oldest))
        self.unanswered = low, high = min(low, max(oldest)), max(high, min(oldest))
        return high - low

    def _score(self, residual: Array, profile: Profile) -> None:
        change = residual - self.bias
        change *= BIAS_GAIN
        self.bias += change
        cost = np.square(residual - self.bias, out=change)
        self.cost *= FORGETTING_FACTOR
        self.cost += np.minimum(cost, MAX_RESIDUAL_RAD**2, out=cost)
        self.weight = FORGETTING_FACTOR * self.weight + 1
        if profile.skid_steer:  # a skid steer has no linkage
            self.cost[1:] = self.cost[0]

    def _choose(self, bank: _ModelBank) -> None:
        """Believe the model of least cost; one with backlash only if it fits well, and better."""
        # Any backlash that is wide enough explains a sensor that stands: only movement shows more.
        rows = self.chosen[0] + 1 if self.still_ticks > STILL_TICKS else len(PLAYS_RAD)
        cost = self.cost[:rows] + bank.prior
        row, index = divmod(int(cost.argmin()), cost.shape[1])
        rigid = int(cost[0].argmin()) if row else index
        clear = cost.item(row, index) < PLAY_COST_SHARE * cost.item(0, rigid) - PLAY_PRIOR_RAD2
        fits = self.cost.item(row, index) < MAX_PLAY_FIT_RAD**2 * self.weight + RESTORED_WEIGHT_RAD2
        self.chosen = (row, index) if clear and fits else (0, rigid)
