"""Values for many goals from one sparse elimination. Start with `routes`.

If moves are deterministic and the discount is 1, exp V is a sum over paths, and so solves a linear
system. One multifrontal elimination then serves all pairs of an origin and a goal. The kernels are
in `kernels/paths`, which also defines the terms of the multifrontal method.

- `cost`: estimates the size of an elimination before the graph is ordered.
- `shortest`: finds the single best path instead of the sum over paths.
- `routes`: expresses values and their derivatives in terms of path sums.
- `elimination`: computes the path sums and their derivatives (the numerical phase).
- `assembly`: builds the assembly tree (the symbolic phase).
- `columns`: computes whole columns of path sums, which is the sparse LU for many right-hand sides.
- `schedule`: divides an assembly tree among threads, and lays out its fronts in memory.
- `ordering`: finds a fill-reducing order of elimination, which `solvers/batch` also uses.
"""
