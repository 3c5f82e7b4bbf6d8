"""An MDP in which all trajectories follow a single policy: the model of the paper.

`likelihood.py` has the log-likelihood (Eq. 11) and its gradient (Eq. 13 and 14); start there.
`q_gradient.py` has the soft Q-gradient (Eq. 15 to 17), and `model.py` the record that offers both.
`stacking.py` joins several small models into one, for a pool. `surrogate.py` cuts a large problem
down to the states near its trajectories, from which a fit starts.
"""
