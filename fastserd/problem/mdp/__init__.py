"""The Markov decision process without its reward. Start with `process.py`.

- `mdp.py`: `MDP`, the public class, which checks the user's arguments.
- `process.py`: `Process`, its record, on which the solvers work.
- `moves.py`: the allowed actions as ragged lists, for networks and problems with goals.
- `goals.py`: goals and their codes.
- `termination.py`: the states that cannot terminate with probability 1, whose value is -inf.
- `reach.py`: which states can be reached from which.
- `history.py`: the larger process whose states remember the previous state or action.
"""
