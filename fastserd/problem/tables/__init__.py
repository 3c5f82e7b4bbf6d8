"""Gives meaning to the tables that `files/tables/` reads. `docs/tables.md` states the rules.

There is one file for each kind of table. Start with `steps.py`.

    steps.py        one row per step: demonstrations
    tracks.py       one row per (x, y) position. `degrees.py` recognises longitude and latitude
    network.py      one row per certain move, with its features; and the states' coordinates
    moves.py        one row per possible move. `terminal.py` then finds the terminal states, and
                    `transitions.py` builds the MDP
    features.py     one row per state, or per state and action

They share these files.

    numbering.py    which number each state or action gets
    episodes.py     the order and times of an episode's rows, and its goal, weight and person
    unused_times.py the warning about a column that holds times and does not order the rows
    losses.py       how a warning lists the episodes or tracks that lose something
"""
