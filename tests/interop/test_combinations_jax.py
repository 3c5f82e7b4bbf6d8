"""The JAX column of the table in docs/combinations.md."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastserd as fs
from fastserd.interop.jax import log_policy
from tests.combinations import (
    AS_AN_MDP,
    NO,
    WEIGHTS,
    YES,
    build,
    log_probability_of_actions,
    ring_dynamics,
    rows_marked,
)
from tests.interop import peer

jax = peer("jax")


@pytest.mark.parametrize("feature", rows_marked("JAX", YES, AS_AN_MDP))
def test_the_gradient_agrees_with_the_twin(feature):
    case = build(feature)

    def total(weights):
        return log_probability_of_actions(log_policy, case, case.model.features @ weights)

    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(total))(WEIGHTS)
    assert_allclose(gradient, case.reference_gradient()[: WEIGHTS.size], atol=1e-5)


def check_learned_discount():
    def entry(discount):
        return log_policy(fs.MDP(ring_dynamics(0), discount), np.zeros(5))[0, 0]

    with pytest.raises(TypeError, match="traced array"):
        jax.grad(entry)(0.9)


def check_networks():
    with pytest.raises(TypeError, match="MDP, not Model"):
        log_policy(build("networks").model, np.zeros(5), goals=0)


def check_pools():
    with pytest.raises(TypeError, match="MDP, not Pool"):
        log_policy(build("pools").model, np.zeros(5))


@pytest.mark.parametrize("feature", rows_marked("JAX", AS_AN_MDP, NO))
def test_a_feature_that_does_not_combine_directly_is_rejected(feature):
    checks = {
        "learned discount": check_learned_discount,
        "networks": check_networks,
        "pools": check_pools,
    }
    checks[feature]()
