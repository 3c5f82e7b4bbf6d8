"""The torch column of the table in docs/combinations.md."""

import pytest
from numpy.testing import assert_allclose

import fastserd as fs
from fastserd.interop.torch import log_likelihood, log_policy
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

torch = peer("torch")


@pytest.mark.parametrize("feature", rows_marked("torch", YES))
def test_both_layers_agree_with_the_twin(feature):
    case, weights = build(feature), torch.tensor(WEIGHTS, requires_grad=True)
    features = torch.tensor(case.model.features)
    value = log_likelihood(case.model, features @ weights, case.demos)
    assert value.item() == pytest.approx(case.reference(case.theta), abs=1e-6)

    expected = case.reference_gradient()[: WEIGHTS.size]
    for total in value, log_probability_of_actions(log_policy, case, features @ weights):
        assert_allclose(torch.autograd.grad(total, weights)[0], expected, atol=1e-5)


def check_learned_discount():
    with pytest.raises((TypeError, RuntimeError), match="requires grad"):
        fs.MDP(ring_dynamics(0), torch.tensor(0.9, requires_grad=True))
    case = build("learned discount")  # its theta has the MDP's discount
    value = log_likelihood(case.model, torch.tensor(case.model.features @ WEIGHTS), case.demos)
    assert value.item() == pytest.approx(case.reference(case.theta), abs=1e-6)


def check_pools():
    case, reward = build("pools"), torch.zeros(5)
    with pytest.raises(TypeError, match="not Pool"):
        log_likelihood(case.model, reward, case.demos)
    with pytest.raises(TypeError, match="not Pool"):
        log_policy(case.model, reward)


@pytest.mark.parametrize("feature", rows_marked("torch", AS_AN_MDP, NO))
def test_a_feature_that_does_not_combine_is_rejected(feature):
    {"learned discount": check_learned_discount, "pools": check_pools}[feature]()
