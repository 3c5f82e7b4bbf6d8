"""The trajectories that the agent was observed to follow. Start with `steps.py`.

- `demonstrations.py`: `Demonstrations`, the public class.
- `steps.py`: `Steps`, its record, on which the likelihoods work.
- `readings.py`: what `Steps` holds in place of exact states, where those are hidden.
- `likelihoods.py`: reads those from a user's likelihoods and probabilities of detection.
- `lists.py`: reads lists and arrays into `Steps`. `problem/tables/` reads tables.
- `matching.py`: translates `Steps` into the numbering of a problem.
- `rejection.py`: finds all the trajectories that do not fit a problem.
- `storage.py`: `Steps` as the contents of a saved file, and back.
"""
