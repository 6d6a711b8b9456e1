from math import radians

import numpy as np
import pytest

from tools.sim.benchmark.terrain_physics import PhysicsTrial, misses, run_trial
from tools.sim.models.mujoco_vehicle import HeightField, MujocoVehicle, random_field
from tools.sim.models.truth import WorldPose

pytest.importorskip("mujoco")


def slope(degrees):
    north = np.linspace(-6.5, 6.5, 131)[:, None]
    return HeightField(north * np.tan(radians(degrees)) + np.zeros(461))


@pytest.mark.parametrize(("degrees", "tips"), [(15, False), (30, False), (41, True)])
def test_the_vehicle_leans_with_the_ground_and_tips_near_where_theory_says(aroco, degrees, tips):
    vehicle = MujocoVehicle(aroco, slope(degrees), WorldPose(10, 2, 0))
    for _ in range(60):
        truth = vehicle.step()
    assert vehicle.tipped == tips
    assert tips or radians(degrees) < truth.roll < radians(1.15 * degrees)


@pytest.mark.parametrize(("seed", "mishap"), [(45, "grounded"), (10, "tipped")])
@pytest.mark.slow
def test_a_map_saves_it_from_a_mishap(aroco, seed, mishap):
    field = random_field(seed)
    assert run_trial(field, aroco, seed, mapped=False).outcome == mishap
    assert run_trial(field, aroco, seed, mapped=True).outcome == "arrived"


def test_the_benchmark_misses_on_a_mishap_on_timidity_and_on_harmless_terrains():
    def found(on, off):
        return misses(
            [
                PhysicsTrial(
                    seed=0, mapped=mapped, outcome=outcome, fault="", driven_m=1, tilt_max_deg=1
                )
                for mapped, outcomes in ((True, on), (False, off))
                for outcome in outcomes
            ]
        )

    assert not found(["arrived"], ["tipped", "grounded"])
    assert (
        "grounded on terrain 0" in found(["arrived"] * 9 + ["grounded"], ["tipped", "grounded"])[0]
    )
    assert "only 0 of 1" in found(["stopped short"], ["tipped", "grounded"])[0]
    assert "never tipped" in found(["arrived"], ["grounded"])[0]
