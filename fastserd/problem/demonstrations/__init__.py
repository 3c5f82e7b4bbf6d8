"""The trajectories that the agent was observed to follow. Start with `steps.py`.

- `demonstrations.py`: `Demonstrations`, the public class.
- `steps.py`: `Steps`, its record, on which the likelihoods work.
- `lists.py`: reads lists and arrays into `Steps`. `problem/tables/` reads tables.
- `matching.py`: translates `Steps` into the numbering of a problem.
- `rejection.py`: finds all the trajectories that do not fit a problem.
- `storage.py`: `Steps` as the contents of a saved file, and back.
"""
