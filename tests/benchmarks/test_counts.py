"""The check of iteration counts against their references, in bench/check_counts.py."""

from bench.check_counts import regressions


def test_a_higher_failed_or_unrecorded_count_is_a_regression():
    references = {"same": 20, "fewer": 20, "more": 20, "failed": 20, "gone": 20}
    counts = {"same": 20, "fewer": 3, "more": 25, "failed": None, "new": 1}
    found = [line.split(":")[0] for line in regressions(counts, references)]
    assert found == ["failed", "gone", "more", "new"]
