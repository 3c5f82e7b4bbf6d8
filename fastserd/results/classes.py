"""Finds the classes of a mixture that add nothing: those that are empty, or duplicate another."""

from collections.abc import Iterator

import numpy as np

from ..models.seam.likelihood import first_of_person
from .fitted import Fitted

# A class adds nothing if its share can go to another at a smaller loss in log-likelihood.
_MIN_GAIN = 0.1
# Such a class is called empty if its share is below that of this many persons.
_FEW_PERSONS = 1.5


def needless_classes(fit: Fitted) -> Iterator[str]:
    """Yield a sentence for each class that is empty, or that duplicates a larger one."""
    if fit.parameters.n_classes == 1:
        return
    likelihood, shares = fit.likelihood(), fit.shares
    sample = likelihood.sample()
    counted = np.flatnonzero(sample.weights * sample.informative)
    persons = counted[np.unique(first_of_person(sample.persons[counted]))]
    weights = sample.weights[persons] / sample.weights[persons].mean()
    memberships = likelihood.memberships(fit.estimate.theta)[persons]
    order = np.argsort(-shares, kind="stable")
    for rank, k in enumerate(order[1:], 1):
        larger = order[:rank]
        # The factor by which each person's likelihood changes if a larger class gets the share.
        factors = 1 - memberships[:, [k]] + memberships[:, larger] * shares[k] / shares[larger]
        losses = -weights @ np.log(np.maximum(factors, 1e-300))
        if losses.min() < _MIN_GAIN:
            is_empty = shares[k] * persons.size < _FEW_PERSONS and shares[k] < 0.1
            what = "is empty" if is_empty else f"duplicates class {larger[losses.argmin()]}"
            yield (
                f"class {k} {what}: it adds nothing to the likelihood, and its estimates and "
                "their errors mean little; fit fewer classes"
            )
