"""What a state-space model says besides A and B."""

import pickle
from types import SimpleNamespace

import control
import numpy as np
import pytest
from scipy import signal

from hz_engine import ClosedLoop, Controller, InputError, LinearPlant, Network

A, B = np.diag([0.5, 2, 3]), np.ones((3, 1))
EYE = np.eye(3)
#: A position, which has no feedthrough, and an acceleration, which has.
C, D = np.array([[1.0, 0, 0], [0, 2, 1]]), [[0], [0.5]]


def summing(sensor):
    width = 3 if sensor is None else len(sensor)
    return Controller(Network([np.ones((1, width))], [[0]]), C=sensor)


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
@pytest.mark.parametrize(
    ("outputs", "direct", "sensor"),
    [
        (C, D, C),
        (C, D, C[::-1]),
        (C, D, -3 * C[1:]),
        (C, D, [[1, 2, 1]]),
        (C, D, np.vstack([EYE, C[1]])),
        (EYE, B, EYE),
        ([[1, 0, 0], [0, 0, 0]], D, [[1, 0, 0], [0, 0, 0]]),
        ([[1, 0, 0], [1, 0, 0]], D, [[1, 0, 0], [1, 0, 0]]),
        ([[1, 0, 0], [0, 1, 0], [1, 1, 0]], [[0], [0], [1]], [[1, 1, 0]]),
    ],
)
def test_outputs_with_feedthrough_are_refused(make, outputs, direct, sensor):
    sampled = LinearPlant.from_state_space(make(A, B, outputs, direct), 0.1)
    for plant in (make(A, B, outputs, direct, dt=1), pickle.loads(pickle.dumps(sampled))):
        with pytest.raises(InputError, match="whose D is not zero"):
            ClosedLoop(plant, summing(sensor))


@pytest.mark.parametrize(
    ("outputs", "direct", "sensor", "u"),
    [
        (C, D, None, 6),
        (C, D, EYE, 6),
        (C, D, C[:1], 1),
        (C, D, EYE[2:], 3),
        (C, [[0], [0]], C, 8),
        (EYE, B, None, 6),
        (EYE[:1], [[1]], EYE, 6),
    ],
)
def test_a_d_that_the_controller_does_not_see_does_no_harm(outputs, direct, sensor, u):
    loop = ClosedLoop(control.ss(A, B, outputs, direct, dt=1), summing(sensor))
    assert loop.step([1, 2, 3]).tolist() == [0.5 + u, 4 + u, 9 + u]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (control.ss(A, B, C, D, dt=None), "dt=None, which leaves open"),
        (signal.dlti(A, B, C, D, dt=None), "dt=None, which leaves open"),
        (control.tf([1], [1, 2]), "transfer function"),
        (signal.lti([], [-1], 1), "transfer function"),
        (signal.StateSpace(1j * A, B, C, D), "A must be real"),
        (SimpleNamespace(A=A, B=B, dt=0, E=2 * EYE), "descriptor"),
        (SimpleNamespace(A=A, B=B, dt=0, InputDelay=[0.2]), "nonzero InputDelay"),
        (LinearPlant(A, B, c=[0, 0, 1]), "nonzero c"),
    ],
)
def test_other_kinds_of_model_are_refused(model, message):
    with pytest.raises(InputError, match=message):
        LinearPlant.from_state_space(model, 0.1)


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_a_discrete_model_of_any_period_is_not_sampled_again(make):
    assert LinearPlant.from_state_space(make(A, B, C, D, dt=True), 0.1).A.tolist() == A.tolist()
