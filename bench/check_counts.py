"""Fail if an iteration count in an asv results file is above its record in bench/counts.json."""

import argparse
import json
import math
import sys
from pathlib import Path

RECORDS = Path(__file__).with_name("counts.json")
# Counts repeat exactly on one kind of processor. Another rounds differently, which moves them.
_ALLOWANCE = 1.15


def read_counts(path: Path) -> dict[str, float]:
    results, counts = json.loads(path.read_text()), {}
    for name, values in results["results"].items():
        row = dict(zip(results["result_columns"], values, strict=False))
        if name.startswith("counts."):
            cases = row["params"][0] if row["params"] else [""]
            counts |= {f"{name}({x})": n for x, n in zip(cases, row["result"] or [], strict=False)}
    return counts


def regressions(counts: dict[str, float], records: dict[str, float]) -> list[str]:
    """A line for each count that is too high, missing, or without a record."""
    return [
        f"{name}: {counts.get(name)}, against a record of {records.get(name)}"
        for name in sorted(counts | records)
        if counts.get(name) is None
        or not counts[name] <= _ALLOWANCE * records.get(name, math.nan) + 1
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help=".asv/results/MACHINE/COMMIT-....json")
    parser.add_argument("--record", action="store_true", help="make these counts the records")
    arguments = parser.parse_args()
    counts = read_counts(arguments.results)
    if arguments.record:
        RECORDS.write_text(json.dumps(counts, indent=1, sort_keys=True) + "\n")
    if found := regressions(counts, json.loads(RECORDS.read_text())):
        sys.exit("\n".join(["iteration counts regressed:", *found]))
    print(f"{len(counts)} iteration counts are within their records")


if __name__ == "__main__":
    main()
