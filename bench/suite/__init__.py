"""The asv suite, and the workloads that every benchmark shares."""
