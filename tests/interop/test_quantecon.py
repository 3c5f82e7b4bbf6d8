"""`from_quantecon`, against QuantEcon's own solutions."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import fastserd as fs
from fastserd.interop import from_quantecon
from tests.interop import peer

markov = peer("quantecon.markov")


def problem(form, beta=0.9):
    rng = np.random.default_rng(0)
    r, q = rng.normal(size=(12, 4)), rng.dirichlet(np.full(12, 0.2), (12, 4))
    infeasible = rng.random(r.shape) < [0, 0.3, 0.3, 0.3]
    r[infeasible], q[infeasible] = -np.inf, 7.0  # QuantEcon never looks at those rows
    if form == "product":
        return markov.DiscreteDP(r, q, beta)
    s, a = np.nonzero(~infeasible)
    rows = sp.csr_matrix(q[s, a]) if form == "sparse" else q[s, a]
    return markov.DiscreteDP(r[s, a], rows, beta, s, a)


@pytest.mark.parametrize("form", ["product", "pairs", "sparse"])
def test_its_values_are_the_limit_of_scaled_rewards(form):
    hard = problem(form).solve("policy_iteration")
    mdp, reward, start = from_quantecon(problem(form))
    assert start is None
    assert_array_equal(mdp.allowed, np.isfinite(problem("product").R))
    for scale in 1, 100, 1e4, 1e7:
        soft = fs.solve(mdp, scale * reward)
        excess = soft.v / scale - hard.v  # entropy adds at most log A per step
        assert -1e-9 <= excess.min() <= excess.max() <= np.log(4) / (1 - 0.9) / scale
    assert_array_equal(soft.policy.argmax(axis=1), hard.sigma)


@pytest.mark.filterwarnings("ignore:infinite horizon")
def test_no_discount_needs_a_horizon():
    ddp = problem("product", beta=1)
    with pytest.raises(ValueError, match="horizon"):
        from_quantecon(ddp)
    mdp, reward, _ = from_quantecon(ddp, horizon=6)
    expected = markov.backward_induction(ddp, 6)[0][:-1]
    assert_allclose(fs.solve(mdp, 1e8 * reward).v / 1e8, expected, atol=1e-7)


def test_a_large_sparse_problem_stays_sparse():
    s = np.arange(n := 200_000)
    q = sp.csr_matrix((np.ones(n), (s, (s + 1) % n)))
    mdp, reward, _ = from_quantecon(markov.DiscreteDP(np.ones(n), q, 0.5, s, 0 * s))
    assert_allclose(fs.solve(mdp, reward).v, 2)


def test_other_objects_are_refused():
    with pytest.raises(TypeError, match="DiscreteDP, not dict"):
        from_quantecon({})
