"""How well fits recover the truth from hidden states. `python -m bench.hidden` prints the tables.

The first is for the paper's terrain task with noisy or missing positions, and the second for the
trips of Borlänge with most of their links dropped.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator

import numpy as np

import fastserd as fs

from .suite import hidden, networks
from .suite.workloads import world

SIZE, N_WALKS, LENGTH = 24, 600, 25
CONDITIONS = (0.3, 0.0), (0.6, 0.0), (0.0, 0.5), (0.3, 0.5)  # the noise, and the share missing
# Some outcomes never occur, so the dynamics need a weak prior. The weights get none.
PRIOR = fs.Prior(reward_scale=None, dynamics_weight=0.1)
_IN_THE_OPEN, _IN_THE_FOREST = (range(4), range(4)), (range(4, 8), range(4))  # successful moves


def recordings(noise: float, missing: float, seed: int) -> dict[str, fs.Demonstrations]:
    """Simulate walks, and return them as exact readings and as snapped to the nearest cells."""
    land, rng = world(SIZE), np.random.default_rng([seed, 1])
    exact = land.solution.sample(land.start, N_WALKS, LENGTH, seed)
    positions = hidden.noisy_positions(exact, SIZE, noise, [seed, 2])
    actions = exact.actions.reshape(N_WALKS, LENGTH)
    is_lost = rng.random(positions.shape[:2]) < missing
    cells = np.clip(positions.astype(int), 0, SIZE - 1)
    states = cells @ [1, SIZE]
    usable = (np.abs(np.diff(cells, axis=1)).sum(axis=2) <= 1) & ~is_lost[:, 1:] & ~is_lost[:, :-1]
    snapped = fs.Demonstrations.from_steps(
        *(x[usable] for x in (states[:, :-1], actions, states[:, 1:]))
    )
    if not noise:
        lists = zip(np.where(is_lost, None, states).tolist(), actions, strict=True)
        return {"snapped": snapped, "exact": fs.Demonstrations(lists)}
    positions[is_lost] = np.nan
    tracks, extent = list(zip(positions, actions, strict=True)), (0, SIZE, 0, SIZE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about positions that are lost at the ends of a track
        grid = fs.grid_from_tracks(tracks, 1, extent=extent, noise=0.8 * noise, learn_noise=True)
    return {"snapped": snapped, "exact": grid.demos}


def estimates(demos: fs.Demonstrations) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights, the eight moves' probabilities of success and the noise, with errors."""
    result = fs.fit(world(SIZE).model, demos, PRIOR)
    errors = result.standard_errors()

    def flat(weights: np.ndarray, table: np.ndarray, noise: float | None) -> np.ndarray:
        return np.r_[weights, table[_IN_THE_OPEN], table[_IN_THE_FOREST], noise or np.nan]

    found = flat(result.reward_weights, result.dynamics.probabilities, result.noise)
    return found, flat(errors.reward_weights, errors.dynamics, errors.noise)


def terrain(repeats: int) -> Iterator[str]:
    """Yield the mean estimates over the repeats, and how often the 95% intervals hold the truth."""
    yield "| noise | missing | fit | weights | success | noise found | intervals that cover |"
    yield "|---|---|---|---|---|---|---|"
    for noise, missing in CONDITIONS:
        truth = np.r_[world(SIZE).weights, [0.8] * 4, [0.3] * 4, noise]
        samples = [recordings(noise, missing, seed) for seed in range(repeats)]
        for name in "snapped", "exact":
            found, errors = np.stack([estimates(own[name]) for own in samples], axis=1)
            covers, mean = np.abs(found - truth) <= 1.96 * errors, found.mean(axis=0)
            parts = covers[:, :2], covers[:, 2:10], covers[:, 10][~np.isnan(found[:, 10])]
            cells = [
                f"{noise:g} | {missing:.0%} | {name} | {mean[0]:.2f}, {mean[1]:.2f}",
                f"{mean[2:6].mean():.3f}, {mean[6:10].mean():.3f}",
                "" if np.isnan(mean[10]) else f"{mean[10]:.3f}",
                ", ".join(f"{part.mean():.0%}" for part in parts if part.size),
            ]
            yield f"| {' | '.join(cells)} |"


def borlange(masks: int = 10, detection: float = 0.1) -> Iterator[str]:
    """Yield the mean weights over the masks, and the log-likelihood they lose on whole trips."""
    if (data := networks.borlange()) is None:
        yield "not run: FASTSERD_DATA has no borlange/"
        return
    model, whole = fs.Model.from_network(data[0].table()), fs.Demonstrations(data[1])
    best, moves = fs.fit(model, whole, None), set(zip(*data[0][:2], strict=True))
    fits: dict[str, list[np.ndarray]] = {
        "whole trips": [best.theta],
        "summed over": [],
        "dropped": [],
    }
    for seed in range(masks):
        recorded = hidden.thinned(data[1], detection, seed)
        demos = fs.Demonstrations(recorded, detection=detection)
        fits["summed over"].append(fs.fit(model, demos, None).theta)
        steps = [
            (u, v, x[-1]) for x in recorded for u, v in itertools.pairwise(x) if (u, v) in moves
        ]
        sources, targets, goals = np.transpose(steps)
        adjacent = fs.Demonstrations.from_steps(sources, None, targets, goals=goals)
        fits["dropped"].append(fs.fit(model, adjacent).theta)
    yield "| gaps | weights | log-likelihood lost |\n|---|---|---|"
    for name, thetas in fits.items():
        lost = best.log_likelihood - np.mean([model.log_likelihood(x, whole) for x in thetas])
        yield f"| {name} | {', '.join(f'{x:.2f}' for x in np.mean(thetas, axis=0))} | {lost:.0f} |"


def draw(path: str, noise: float = 0.4) -> None:
    """Draw a few walks with their readings, beside the snapped and the recovered paths."""
    from matplotlib.figure import Figure

    land = world(SIZE)
    exact = land.solution.sample(land.start, N_WALKS, LENGTH, 0)
    positions = hidden.noisy_positions(exact, SIZE, noise)
    tracks = list(zip(positions, exact.actions.reshape(N_WALKS, LENGTH), strict=True))
    demos = fs.grid_from_tracks(tracks, 1, extent=(0, SIZE, 0, SIZE), noise=noise).demos
    best = land.model.most_likely(fs.fit(land.model, demos, PRIOR).theta, demos)
    true, recovered = (hidden.noisy_positions(own, SIZE, 0.0) for own in (exact, best))
    # The walks that start farthest from each other are easiest to tell apart.
    shown = [int(np.linalg.norm(true[:, 0] - true[:, -1], axis=1).argmax())]
    while len(shown) < 3:
        distances = np.linalg.norm(true[:, None, 0] - true[shown, 0], axis=2)
        shown.append(int(distances.min(axis=1).argmax()))
    figure = Figure(figsize=(9, 4.7), layout="constrained")
    panels = {"Snapped to the nearest cell": np.floor(positions) + 0.5, "most_likely": recovered}
    for axes, (title, found) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        forest = land.forest.reshape(SIZE, SIZE)
        axes.imshow(forest, "Greens", vmax=5, origin="lower", extent=(0, SIZE, 0, SIZE))
        for i in shown:
            lines = axes.plot(*true[i].T, color="0.75", linewidth=6, solid_capstyle="round")
            lines += axes.plot(*found[i].T, color="C0", linewidth=1.5)
            lines += axes.plot(*positions[i].T, ".", color="C3", markersize=4)
        axes.set(title=title, xticks=[], yticks=[], xlim=(0, SIZE), ylim=(0, SIZE))
    labels = "true path", "path found", "readings"
    figure.legend(lines, labels, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    """Print the tables, or draw the picture."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=40, help="of each terrain experiment")
    parser.add_argument("--plot", metavar="PNG", help="only draw readings and recovered paths")
    arguments = parser.parse_args()
    if arguments.plot:
        draw(arguments.plot)
        return
    for line in terrain(arguments.repeats):
        print(line, flush=True)
    print("", *borlange(), sep="\n")


if __name__ == "__main__":
    main()
