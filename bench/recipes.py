"""Run the real-data examples of docs/memory.md and docs/tracks.md on five held-out splits.

Each is compared with policies made from smoothed counts. Run `python -m bench.recipes` with
FASTSERD_DATA set.
"""

import contextlib
import io
import itertools
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import fastserd as fs

DOCS = Path(__file__).parents[1] / "docs"
# The pseudo-counts with which a context's counts are smoothed towards those of a coarser context.
SMOOTHING = 0.5, 2, 5, 15, 50


def run_recipe(page: str, seed: int) -> dict[str, Any]:
    """Run a page's real-data example with another seed for its split, and return its variables."""
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)
    (code,) = (block for block in blocks if "FASTSERD_DATA" in block)
    code, count = re.subn(r"^seed = 0$", f"seed = {seed}", code, flags=re.MULTILINE)
    assert count == 1
    variables = {"np": np, "fs": fs}
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        exec(code, variables)
    return variables


def best_counts(
    contexts: list[np.ndarray], actions: np.ndarray, allowed: np.ndarray, held_out: np.ndarray
) -> float:
    """Return the best held-out log-likelihood per step of a policy made from counts.

    Each context has a value per step. The counts are refined by one context after another, and each
    refinement is smoothed towards the one before. The order of the contexts and the smoothing are
    chosen on the held-out steps, which favours this baseline.
    """
    scores = []
    for order, weight in itertools.product(itertools.permutations(contexts), SMOOTHING):
        policy = allowed / allowed.sum(axis=1, keepdims=True)
        for depth in range(1, len(order) + 1):
            group = np.unique(np.column_stack(order[:depth]), axis=0, return_inverse=True)[1]
            counts = np.zeros((group.max() + 1, allowed.shape[1]))
            np.add.at(counts, (group[~held_out], actions[~held_out]), 1)
            policy = counts[group] * allowed + weight * policy
            policy /= policy.sum(axis=1, keepdims=True)
        scores.append(np.log(policy[held_out, actions[held_out]]).mean())
    return max(scores)


def scores(
    variables: dict[str, Any], actions: np.ndarray, contexts: dict[str, list[np.ndarray]]
) -> dict[str, float]:
    """Return the log-likelihood per held-out step of the example and of each baseline."""
    demos, result, held_out = variables["demos"], variables["result"], variables["held_out"]
    steps = np.repeat(held_out, [len(taken) for _, taken in demos])
    allowed = variables["memory"].mdp.allowed[demos.states]
    found = {"uniform": -np.log(allowed.sum(axis=1)[steps]).mean()}
    for name, context in contexts.items():
        found[f"counts by {name}"] = best_counts(context, actions, allowed, steps)
    fitted = result.model.log_likelihood(result.theta, demos[held_out])
    return found | {"the example": fitted / steps.sum()}


def mice(seed: int) -> dict[str, float]:
    """Return the scores of one split of the mice in the labyrinth."""
    variables = run_recipe("memory.md", seed)
    memory, demos = variables["memory"], variables["demos"]
    current, previous = memory.current[demos.states], memory.previous[demos.states]
    contexts = {"state": [current], "state and previous state": [current, previous]}
    return scores(variables, demos.actions, contexts)


def pedestrians(seed: int) -> dict[str, float]:
    """Return the scores of one split of the pedestrians."""
    variables = run_recipe("tracks.md", seed)
    grid, memory, demos = variables["grid"], variables["memory"], variables["demos"]
    current, previous = memory.current[demos.states], memory.previous[demos.states]
    lengths, goals = [len(taken) for _, taken in demos], grid.demos.goals
    # An exit is the side of the scene that lies nearest to the track's end.
    exits = np.abs(grid.centres[goals][:, [0, 0, 1, 1]] - grid.extent).argmin(axis=1)
    towards = np.sign(grid.centres[np.repeat(goals, lengths)] - grid.centres[current]) @ [1, 3]
    contexts = {
        "cell": [current],
        "cell, exit and previous move": [current, np.repeat(exits, lengths), previous],
        "direction of the last cell and previous move": [towards, previous],
    }
    found = scores(variables, memory.previous[demos.next_states], contexts)
    plain, held_out = variables["plain"], variables["held_out"]
    others = {
        "the example without a feature of the goal": plain,
        "with the cosine of the bearing": plain.with_trip_features(
            variables["bearing"], ["cosine"]
        ),
    }
    for name, model in others.items():
        theta, test = fs.fit(model, demos[~held_out]).theta, demos[held_out]
        found[name] = model.log_likelihood(theta, test) / test.n_steps
    return found


def main() -> None:
    """Print the scores of each split, and their mean, in Markdown."""
    for recipe in mice, pedestrians:
        splits = [recipe(seed) for seed in range(5)]
        print(f"\n| {recipe.__name__} | mean | splits |\n|---|---|---|")
        for name in splits[0]:
            values = [split[name] for split in splits]
            print(f"| {name} | {np.mean(values):.4f} | {' '.join(f'{x:.3f}' for x in values)} |")


if __name__ == "__main__":
    main()
