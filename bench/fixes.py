"""Fits simulated GPS tracks.

`python -m bench.fixes` prints the tables of accuracy in docs/gps.md. `python -m bench.fixes 100000
10000` times a city with that many links and trips.
"""

import resource
import sys
import time
import warnings

import numpy as np

import fastserd as fs

from .suite.fixes import (
    TOWN_WEIGHTS,
    city,
    record_fixes,
    sample_paths,
    share_found,
    streets_of,
    town,
)

# Each case is the spacing, the noise, and further arguments of `record_fixes`.
REGULAR = [(spacing, noise, {}) for spacing in (100, 300, 600) for noise in (10, 20, 30)]
IRREGULAR = [
    (300, 15, {"jitter": 0.25}),
    (600, 15, {"jitter": 0.1}),
    (300, 15, {"stops": 0.25}),
    (300, 15, {"mid_link": True}),
]


def print_accuracy(irregular: bool, cases: list[tuple[int, int, dict]]) -> None:
    """Print the weights of length, main road and left turn, and the shares of links found."""
    graph = town(16, irregular)
    streets = streets_of(graph)
    model, paths = streets.model, sample_paths(graph, streets, 1500)

    def listed(theta: np.ndarray) -> str:
        return ", ".join(f"{weight:.2f}" for weight in theta[:3]).replace("-", "−")

    print(f"whole paths: {listed(fs.fit(model, streets.trips(paths)).theta)}")
    print("| spacing | noise | all routes | matched first | found, fitted | found, by length |")
    for spacing, noise, options in cases:
        tracks = record_fixes(graph, paths, spacing, noise, **options)
        demos = streets.trips_from_fixes(tracks, noise)
        theta = fs.fit(model, demos).theta
        by_length = streets.paths(model.most_likely(TOWN_WEIGHTS * [1, 0, 0, 0], demos))
        naive = fs.fit(model, streets.trips([path for path in by_length if path])).theta
        by_model = streets.paths(model.most_likely(theta, demos))
        print(
            f"| {spacing} m{options or ''} | {noise} m | {listed(theta)} | {listed(naive)} | "
            f"{share_found(paths, by_model):.1%} | {share_found(paths, by_length):.1%} |",
            flush=True,
        )


def print_speed(n_links: int, n_trips: int) -> None:
    """Print the times of reading and fitting the tracks of a city, and the peak memory."""
    streets, tracks = city(n_links, n_trips)
    print(f"{n_trips:,} trips with {sum(map(len, tracks)):,} fixes")
    start = time.perf_counter(), time.process_time()

    def report(what: str) -> None:
        seconds, busy = time.perf_counter() - start[0], time.process_time() - start[1]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{what} after {seconds:.1f} s ({busy:.1f} s of CPU time); peak {peak:.2f} GB")

    demos = streets.trips_from_fixes(tracks, noise=20)
    report("read")
    result = fs.fit(streets.model, demos)
    report(f"fitted {result.theta.round(3)}")
    report(f"standard errors {result.standard_errors().reward_weights.round(3)}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".* fixes")
    if sys.argv[1:]:
        print_speed(*map(int, sys.argv[1:]))
    else:
        print_accuracy(False, REGULAR)
        print_accuracy(True, IRREGULAR)
