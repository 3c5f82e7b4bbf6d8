"""Time the fit of Rust's bus data, with standard errors, in fastserd and in econirl's NFXP.

Run `python -m bench.peers.econirl_speed` with econirl==0.1.1 installed and FASTSERD_DATA set.
"""

import os
from pathlib import Path

import pandas as pd
from econirl.datasets import rust_bus_reward_spec
from econirl.estimators import NFXP

import fastserd as fs

from ..rust import N_STATES, bus_problem
from ..timing import race, ready, show


def main() -> None:
    """Print both times and both estimates."""
    data = Path(os.environ["FASTSERD_DATA"])
    frame = pd.read_csv(data / "rust1987" / "group4.csv")

    def ours():
        result = fs.fit(*bus_problem(data), prior=None)
        return result.reward_weights, result.standard_errors("bhhh").reward_weights

    def theirs():
        model = NFXP(N_STATES, utility=rust_bus_reward_spec(N_STATES), se_method="asymptotic")
        return model.fit(frame, state="state", action="decision", id="bus_id").params_

    # Both compile on their first call, which is not timed.
    ours()
    theirs()
    (our_time, their_time), answers = race(ready(ours), ready(theirs), seconds=10)
    print(f"fastserd {show(our_time)}: RC, θ11 and their errors {answers[0]}")
    print(f"econirl  {show(their_time)}: {answers[1]}")
    print(f"ratio {their_time / our_time:.0f}, target 100")


if __name__ == "__main__":
    main()
