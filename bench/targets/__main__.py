"""Measure all speed targets, or the named parts, and print them in Markdown."""

import argparse

from ..suite.workloads import NAMES
from . import (
    batches,
    differing,
    fits,
    hidden,
    kernels,
    other_solvers,
    pools,
    releases,
    routes,
    solves,
)

PARTS = {
    "sweep": kernels.sweep,
    "logsumexp": kernels.logsumexp,
    "prange": solves.prange,
    "cold": solves.cold,
    "gradient": fits.gradient,
    "bandwidth": kernels.bandwidth,
    "tensor": fits.tensor,
    "fit": fits.fit,
    **releases.PARTS,
    "huge-fit": releases.huge_fit,
    "hard-maximum": other_solvers.hard_maximum,
    "linear-system": other_solvers.linear_system,
    "torch": batches.in_torch,
    "jax": batches.in_jax,
    "borlange": routes.borlange,
    "city": routes.city,
    "underflow": routes.underflow,
    "noisy-walks": hidden.noisy_walks,
    "thinned-trips": hidden.thinned_trips,
    "class-gradients": differing.gradients,
    "class-fit": differing.class_fit,
    "link-size": differing.link_size_gradient,
    "pool-cores": pools.cores,
    "pool-cluster": pools.cluster,
    "pool-member": pools.large_member,
    "auto": solves.auto,
    "threads": kernels.threads,
    "scaling": solves.scaling,
    "start-up": fits.start_up,
}
# The parts that take a list of workloads.
_BY_WORKLOAD = "cold", "auto", "others", "hard-maximum", "linear-system"


def draw(names: list[str], path: str) -> None:
    """Plot the time of a cold solve against the number of states, for the terrain workloads."""
    from matplotlib.figure import Figure

    names = [name for name in names if name.startswith("terrain")]
    states = [int(name.split("-")[1]) ** 2 for name in names]
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    columns = zip(*map(solves.cold_times, names), strict=True)
    for label, seconds in zip(
        ("fastserd", "J: JAX sweeps", "N: Newton, splu"), columns, strict=True
    ):
        axes.loglog(states, seconds, "o-", label=label)
    axes.set(xlabel="states", ylabel="seconds", title="Cold solve of the terrain world")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=120)


def main() -> None:
    """Run the parts that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(PARTS)}")
    parser.add_argument("--releases", action="store_true", help="run the parts against releases")
    parser.add_argument("--workloads", nargs="+", help=f"for {', '.join(_BY_WORKLOAD)}")
    parser.add_argument("--plot", metavar="PNG", help="draw the scaling plot")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    solves.warm_up()
    print("| what | target | measured | met |\n|---|---|---|---|")
    for part in arguments.parts or (releases.PARTS if arguments.releases else PARTS):
        chosen = [arguments.workloads] if arguments.workloads and part in _BY_WORKLOAD else []
        for row in PARTS[part](*chosen):
            print("|", " | ".join(row[:3]), "|", "yes" if row.met else "**no**", "|", flush=True)
    if arguments.plot:
        draw(arguments.workloads or list(NAMES), arguments.plot)


if __name__ == "__main__":
    main()
