"""Score latent classes and link size on real data, beside one class and the uniform policy.

Run `python -m bench.classes` with FASTSERD_DATA set. A fifth of the persons is held out.
"""

import warnings

import numpy as np

import fastserd as fs

from .suite import differing, networks


def row(name: str, model: fs.Model | fs.Mixture, demos: fs.Demonstrations) -> None:
    """Print a fit to all the demonstrations, and the score of a fit without the held-out ones."""
    persons = np.arange(len(demos)) if demos.persons is None else demos.persons
    distinct = np.random.default_rng(0).permutation(np.unique(persons))
    held_out = np.isin(persons, distinct[: distinct.size // 5])
    result = fs.fit(model, demos, None)
    starts = result.summary().partition("BIC")[2].partition("; ")[2].partition(" starts")[0]
    score = fs.fit(model, demos[~held_out], None).score(demos[held_out])
    cells = f"{result.log_likelihood:.4f}", f"{result.bic:.1f}", starts
    print("|", name, "|", " | ".join(cells), f"| {score.fitted:.4f} | {score.uniform:.4f} |")


def main() -> None:
    """Print the table in Markdown."""
    warnings.simplefilter("ignore")
    print("| model | log-likelihood | BIC | starts at the best | held out, per step | uniform |")
    print("|---|---|---|---|---|---|")
    model, choices = differing.swiss_panel()
    for classes in 1, 2, 3, 4:
        row(f"Swiss panel, {classes}", fs.Mixture(model, classes), choices)
    network, paths = networks.borlange()
    model, trips = fs.Model.from_network(network.table()), fs.Demonstrations(paths)
    for classes in 1, 2:
        row(f"Borlänge, {classes}", fs.Mixture(model, classes), trips)
    link_size = differing.link_size(network, model)
    row("Borlänge, link size", model.with_trip_features(link_size, ["link size"], "pair"), trips)


if __name__ == "__main__":
    main()
