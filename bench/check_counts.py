"""Fail if an iteration count in an asv results file exceeds its reference in counts.json."""

import argparse
import json
import math
import sys
from pathlib import Path

REFERENCES = Path(__file__).with_name("counts.json")
# Counts repeat exactly on one kind of processor. Another kind rounds differently, which changes
# them a little. A count may therefore be this factor, plus one, above its reference.
_ALLOWANCE = 1.15


def read_counts(path: Path) -> dict[str, float]:
    """Return the iteration counts in an asv results file, by benchmark and parameter."""
    results, counts = json.loads(path.read_text()), {}
    for name, values in results["results"].items():
        row = dict(zip(results["result_columns"], values, strict=False))
        if name.startswith("counts."):
            cases = row["params"][0] if row["params"] else [""]
            for case, count in zip(cases, row["result"] or [], strict=False):
                counts[f"{name}({case})"] = count
    return counts


def regressions(counts: dict[str, float], references: dict[str, float]) -> list[str]:
    """Return a message for each count that is too high, is missing, or has no reference."""
    return [
        f"{name}: {counts.get(name)}, against a reference of {references.get(name)}"
        for name in sorted(counts | references)
        if counts.get(name) is None
        or not counts[name] <= _ALLOWANCE * references.get(name, math.nan) + 1
    ]


def main() -> None:
    """Compare the counts of one asv run with the references, or store them as the references."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help=".asv/results/MACHINE/COMMIT-....json")
    parser.add_argument("--record", action="store_true", help="store these counts as references")
    arguments = parser.parse_args()
    counts = read_counts(arguments.results)
    if arguments.record:
        REFERENCES.write_text(json.dumps(counts, indent=1, sort_keys=True) + "\n")
    if found := regressions(counts, json.loads(REFERENCES.read_text())):
        sys.exit("\n".join(["iteration counts regressed:", *found]))
    print(f"{len(counts)} iteration counts are within their references")


if __name__ == "__main__":
    main()
