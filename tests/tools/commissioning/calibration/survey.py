"""Measures the accuracy of `calibrate`: python -m tests.tools.commissioning.calibration.survey

It drives the course with 30 seeded machines of four kinds. Each differs from its profile by up to
2.5° of offset, 10 % of steering gain, 0.7 to 1.7 times its lags, 4 % of odometry and 2° of IMU
tilt, on a slope of up to 6°. These seeds were also used to develop the fits, and the simulated
actuators are of the fitted model's kind, so the lags come out better than they would on a machine.
"""

import numpy as np
from msgspec.structs import asdict, replace

from tests.tools.commissioning.calibration.unlike import Unlike, machines
from tools.commissioning.calibration.drive_log import STEP_S
from tools.commissioning.calibration.findings import calibrate


def beginning(drive, seconds):
    arrays = {name: rows for name, rows in asdict(drive).items() if np.ndim(rows)}
    cut = {name: rows[: int(seconds / STEP_S)] for name, rows in arrays.items()}
    return replace(drive, **cut | {"fixes": drive.fixes[drive.fixes[:, 0] < seconds]})


def survey(seeds=range(30)):
    profiles, rows = machines(), {}
    for seed in seeds:
        machine = Unlike(profiles[seed % 4], seed)
        drive = machine.drive()
        for part, driven in (("whole", drive), ("30 s", beginning(drive, 30))):
            for each in calibrate(driven, machine.nominal):
                if each.value is not None:
                    truth = machine.truth[each.name]
                    unit = truth if each.name.endswith("lag_s") else 1
                    row = abs(each.value - truth) / unit, each.within / unit, each.sure
                    rows.setdefault((part, each.name), []).append(row)
    for (part, name), found in sorted(rows.items()):
        error, within, sure = np.array(found).T
        print(
            f"{part:6}{name:25} sure {sure.sum():.0f}/{len(found)}, "
            f"rms {np.sqrt(np.mean(error**2)):.4f}, worst {error.max():.4f}, "
            f"worst if sure {(error * sure).max():.4f}, median interval {np.median(within):.4f}, "
            f"inside it {np.sum(error <= within)}"
        )


if __name__ == "__main__":
    survey()
