"""From a parameter vector theta to the likelihood of demonstrations, for each kind of model.

Start with `seam/`, which defines all that the layers above may ask of a model.

`seam/`
    The interfaces: parameters, models and likelihoods.
`steps/`
    Demonstrations matched to a model, and the parts of a likelihood that all kinds share.
`mdp/`
    What the models that are stated by an `MDP` share: features, dynamics and storage.
`single/`
    An MDP in which all trajectories follow a single policy. This is the model of the paper.
`goals/`
    MDPs and road networks in which each trip follows the policy for its own goal.
`hidden/`
    Demonstrations whose states were not seen exactly, for a model of any kind.
`pool/`
    Many models of any kind with one theta.
`mixture/`
    Latent classes of persons, which follow one model or pool with different parameters.
`model.py`, `estimable.py`
    The public `Model`, and the methods that it shares with `Pool` and `Mixture`.
`check.py`
    Lists the trajectories that a model rejects.
`infinite.py`
    Finds weights that give finite values at discount 1, and explains those that do not.
`storage.py`
    Rebuilds a model of any kind from a saved result.
"""
