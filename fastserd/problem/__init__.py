"""What a user states about a problem, checked once. Import the public names from `fastserd`.

Each public class keeps its checked content in a record, on which the other folders work: an `MDP`
has a `Process`, `Demonstrations` have `Steps`, and dynamics have a `Tabular`. Start with
`records.py`, and then read `mdp/`.

    dynamics/        transition probabilities, known or with parameters
    mdp/             the decision problem: discount, terminal states, allowed actions, goals
    demonstrations/  the observed trajectories
    memory.py        an MDP whose states remember the previous state or action
    tables/          all of these from CSV files and data frames
    tracks/          an MDP and demonstrations from (x, y) positions
    checks.py        the checks of arrays and numbers
    coordinates.py   whether coordinates are degrees, and their projection to metres
    maps.py          coordinates that carry the shapes of streets, for drawing
    labels.py        states and actions that are given by label
    records.py       how a public object holds its record
"""
