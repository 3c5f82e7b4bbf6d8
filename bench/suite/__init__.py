"""The asv suite. asv puts bench/ on the path, so `workloads` is imported by that name."""
