import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import srjax
from srjax.control import SimulatedPlant, refine, run_open_loop

LINEAR = srjax.StateSpace(LinearRegression())


def curved(x, u):
    return 0.5 * x + u + 0.01 * x * x


def to_five(model):
    """The input with which the model reaches 5 in one step."""

    def policy(x):
        free, pushed = model.predict([x, x], [[0.0], [1.0]])[:, 0]
        return (5 - free) / (pushed - free)

    return policy


def test_each_round_learns_from_all_runs_where_the_last_policy_went():
    done = refine(
        SimulatedPlant(curved, [0.0]),
        to_five,
        [(-3, 3)],
        learn=LINEAR,
        rounds=3,
        steps=50,
        episode_steps=30,
        exploration=0.05,
    )
    assert [len(run.u) for run in done.runs] == [30, 20] * 3 and not hasattr(LINEAR, "model_")
    assert np.abs(np.vstack([run.u for run in done.runs])).max() == 3
    misses = [abs(curved(5.0, policy(np.array([5.0]))) - 5) for policy in done.policies]
    assert misses[-1] < misses[0] / 5 and done.policy is done.policies[-1]


def test_earlier_runs_take_the_place_of_random_inputs_and_a_narx_is_observed():
    plant, states = SimulatedPlant(curved, [0.0]), []
    first = run_open_loop(plant, np.sin(np.arange(20.0) ** 2))
    narx = srjax.NARX(2, 2, LinearRegression())
    done = refine(
        plant,
        lambda _: lambda x: states.append(x) or 0.0,
        [(-3, 3)],
        learn=narx,
        rounds=2,
        steps=10,
        runs=[first],
    )
    assert [len(run.u) for run in done.runs] == [20, 10]
    x, u = done.runs[1]
    assert states[4].tolist() == [x[4, 0], x[3, 0], u[3, 0]]


def test_a_failure_keeps_all_that_was_recorded():
    def failing(model):
        return lambda x: np.nan if x[0] > 4 else 3.0

    with pytest.raises(ValueError, match="policy's input") as caught:
        refine(SimulatedPlant(curved, [0.0]), failing, [(-3, 3)], learn=LINEAR, steps=20, exploration=0)
    done = caught.value.refinement
    assert [len(run.u) for run in done.runs] == [20, 2] and len(done.models) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"limits": None}, "limits must be"),
        ({"rounds": 0}, "rounds must be"),
        ({"learn": srjax.ODE()}, "t=period"),
        ({"plan": None}, "from a model to a policy"),
        ({"exploration": -1}, "exploration"),
    ],
)
def test_bad_settings_are_refused_before_the_plant_moves(change, message):
    with pytest.raises(ValueError, match=message):
        refine(**{"plant": None, "plan": to_five, "limits": [(-1, 1)]} | change)
