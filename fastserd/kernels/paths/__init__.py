"""Kernels that sum the weights of all paths between pairs of states. Start with `fronts`.

The sums are entries of (I - W)⁻¹, and are computed by the multifrontal method of sparse Gaussian
elimination. `solvers/paths` calls these kernels.

The symbolic phase depends only on the graph:

- `dissection`: the nested dissection ordering.
- `separator`: a minimum vertex cut, for that ordering.
- `tree`: the elimination tree and the fill, which the other sparse factorisations also use.
- `supernodes`: groups the states into supernodes, and lays out their frontal matrices.

The numerical phase:

- `fronts`: assembles and eliminates the frontal matrices, from the leaves to the root.
- `panels`: eliminates one block of pivots from a frontal matrix.
- `adjoint`: the reverse-mode derivative of `fronts` and `panels`.
- `blocks`: dense arithmetic with derivatives and with an extended range of exponents.

`columns` solves for many dense right-hand sides in plain floats, with its own symbolic phase.
`shortest` finds the single best path instead of the sum, and shares nothing with the others.

Terms:

- A *pair* is an origin with a goal.
- A *step* of the elimination removes one state, so a state's step is its position in the order.
- A *plane* of a matrix holds its values, or their derivatives in one direction.
- A *plain* matrix holds ordinary floats. An *extended* matrix has one more plane, with a power of
  two for each entry, so that its entries cannot underflow.
- A *panel* holds the factors from eliminating up to 64 states of a front.
- A *supernode* is a group of states that are eliminated together. They are its *pivots*.
- Its *front* (frontal matrix) is a dense matrix over its pivots and its *boundary*, which consists
  of the later states that the pivots are joined to. A supernode and its front share one index.
- The *update matrix* is what remains of a front after its pivots are eliminated.
- *Extend-add* adds an update matrix to the matching rows and columns of the parent's front.
- The supernodes form the *assembly tree*. They are numbered in postorder, so a subtree is a range
  of indices that ends with its root.
"""
