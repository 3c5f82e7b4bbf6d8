"""The bus engine replacement model of Rust (1987), Econometrica 55(5).

The tests use it to check fastserd against his estimates. `python -m bench.rust` prints a
counterfactual.
"""

import os
from pathlib import Path

import numpy as np

import fastserd as fs

N_STATES = 90


def bus_problem(data: Path, groups: str = "group4") -> tuple[fs.Model, fs.Demonstrations]:
    """Return the model of Table IX, and the steps that its likelihood counts.

    Each row of the data, except a bus's first, gives one step: that row's decision and that row's
    mileage increment. `groups` is "group4" or "groups1to3".
    """
    rows = np.genfromtxt(data / "rust1987" / f"{groups}.csv", delimiter=",", names=True)
    if "period" in rows.dtype.names:
        rows = rows[rows["period"] > 0]
    reached = np.where(rows["decision"], 0, rows["state"]) + rows["increment"]
    steps = rows["state"], rows["decision"], np.minimum(reached, N_STATES - 1)
    demos = fs.Demonstrations.from_steps(*steps, episodes=rows[rows.dtype.names[1]])

    mileage = np.arange(N_STATES)
    origins = np.stack([mileage, 0 * mileage], axis=1)  # keep, replace
    targets = np.minimum(origins[:, :, None] + np.arange(3), N_STATES - 1)
    dynamics = fs.BoltzmannDynamics(targets, np.zeros((N_STATES, 2), int))
    features = np.zeros((N_STATES, 2, 2))
    features[:, 1, 0], features[:, 0, 1] = -1, -0.001 * mileage
    return fs.Model(fs.MDP(dynamics, 0.9999), features, feature_names=["RC", "θ11"]), demos


def engines_per_year(model: fs.Model, theta: np.ndarray, price: float) -> float:
    """Return a bus's long-run demand for engines, if their cost is multiplied by `price`."""
    solution = model.solve(theta * [price, 1, 1, 1, 1])
    return 12 * solution.stationary() @ solution.policy[:, 1]


def main() -> None:
    """Print the demand for engines on group 4, with a 95% band from the covariance."""
    model, demos = bus_problem(Path(os.environ["FASTSERD_DATA"]))
    result = fs.fit(model, demos, prior=None)
    draws = np.random.default_rng(0).multivariate_normal(result.theta, result.covariance(), 1000)
    for price in 0.5, 1, 2:
        low, high = np.percentile([engines_per_year(model, x, price) for x in draws], [2.5, 97.5])
        demand = engines_per_year(model, result.theta, price)
        print(f"{price} times the cost: {demand:.3f} engines per year, [{low:.3f}, {high:.3f}]")
    print(f"as counted: {12 * demos.actions.mean():.3f}")


if __name__ == "__main__":
    main()
