"""What the tests of `fastserd fit` share: reading and writing tables, and a ring of rooms."""

import csv
import re

# A ring of rooms. "on" leads to the next room or sticks, and "=rest" stays; the hall has no rest.
ROOMS = ["007", "café", "den", "hall"]
LIGHT = [0.0, 1.0, 0.25, -0.5]
PASSES = 0.75
FIT = ["fit", "demos.csv", "--transitions", "t.csv", "--discount", "0.9", "--out", "out"]
WITH_FEATURES = [*FIT, "--features", "f.csv"]


def write(name, header, rows):
    """Write a CSV file. `header` has the column names, separated by spaces."""
    with open(name, "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([header.split(), *rows])


def read(name, *keys):
    """Read a CSV file into a dict of rows, keyed by the columns `keys` joined with commas."""
    with open(name, encoding="utf-8-sig", newline="") as file:
        return {",".join(row[key] for key in keys): row for row in csv.DictReader(file)}


def scores(text):
    """Return the held-out scores in a printed summary, by name."""
    return {name: float(x) for name, x in re.findall(r"^  (\w[\w ]*\w) +(-[\d.]+)$", text, re.M)}


def transitions(*extra):
    """Write the ring's transitions to t.csv, with these `extra` columns."""
    rows = []
    for here, there in zip(ROOMS, ROOMS[1:] + ROOMS[:1], strict=True):
        rows += [(here, "on", there, PASSES, "door", "pass")]
        rows += [(here, "on", here, 1 - PASSES, "door", "stick")]
        if here != "hall":
            rows += [(here, "=rest", here, 1, "chair", "sit")]
    names = ["state", "action", "next_state", "probability", "group", "outcome"]
    kept = [0, 1, 2, *map(names.index, extra)]
    write("t.csv", " ".join(names[i] for i in kept), [[row[i] for i in kept] for row in rows])
