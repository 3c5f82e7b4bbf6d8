"""Where work runs: in this thread, on several threads, on an executor or on a Dask cluster.

Start with `parallel.py`, which runs independent tasks. `actors.py` keeps objects on an executor's
workers between calls, and `dask_actors.py` does the same on Dask. `cluster.py` talks to a Dask
cluster for both. `blas.py` limits BLAS to one thread.
"""
