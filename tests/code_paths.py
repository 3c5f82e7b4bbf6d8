"""The private settings that send a small problem down each path of the library.

The library picks a path by the size of a problem. Tests ask for one by name, through the fixture
`force`, so this is the only file that has to change when a threshold is renamed.
"""

import math


def _never(*_):
    return False


def _fixed_threading(least_work):
    """Kernels use threads from this much work on, however busy the machine is."""
    return {
        "kernels.jit.threads._Crowding.record": lambda *_: None,
        "kernels.jit.threads._crowding.until": 0.0,
        "kernels.jit.threads._PARALLEL_WORK": least_work,
    }


def _batch_factors(kind):
    """The batch solver keeps to one kind of LU."""
    return {
        "solvers.batch.solve.choose_factors": lambda pattern, *_: getattr(pattern, kind),
        "solvers.batch.systems.BatchSystems._complete_if_possible": lambda _: None,
    }


# For each path, the value of each attribute, named from the package's root.
PATHS = {
    # Kernels
    "parallel kernels": _fixed_threading(0),
    "serial kernels": _fixed_threading(math.inf),
    # Solvers
    "levels": {
        "solvers.linear.pattern._MIN_STATES_FOR_LEVELS": 100,
        "solvers.linear.pattern._BLOCK_ENTRIES": 256,
        "solvers.levels.layout._MAX_LANES_PER_ENTRY": 8,
    },
    "incomplete LU in batches": _batch_factors("incomplete"),
    "complete LU in batches": _batch_factors("complete"),
    "no float64 BiCGSTAB": {"solvers.linear.iterative.Iterative.__init__": None},
    "too many entries for SuperLU": {"solvers.linear.direct._MAX_ENTRIES": 50},
    "too many states for SuperLU": {"solvers.linear.direct._MAX_STATES": 50},
    "small chunks": {
        "solvers.batch.solve._CHUNK_BYTES": 0,
        "solvers.batch.solve._MAX_CHUNK_BYTES": 0,
    },
    "small elimination passes": {"solvers.paths.elimination._MAX_PASS_FLOATS": 1},
    "nested dissection": {"solvers.paths.ordering._MAX_UNDISSECTED": 10},
    "minimum degree": {"solvers.paths.ordering._MAX_UNDISSECTED": math.inf},
    "multifrontal LU": {
        "solvers.linear.choice._MIN_STATES_FOR_FRONTS": 0,
        "solvers.linear.choice._MIN_WIDTH_FOR_FRONTS": 0,
    },
    # Models
    "Q-gradient in blocks": {"models.single.q_gradient._BLOCK_SIZE": 100},
    "surrogates": {
        "models.single.surrogate._MIN_STATES": 0,
        "models.single.surrogate._MIN_SUBSAMPLE": 4,
        "models.single.surrogate._MAX_SHARE": 0.9,
    },
    "no elimination": {
        "models.goals.model.can_eliminate": _never,
        "models.goals.flows.can_eliminate": _never,
        "models.goals.inference.can_eliminate": _never,
        "models.goals.sampling.can_eliminate": _never,
    },
    "neighbourhoods": {
        "models.goals.local._MIN_STATES": 0,
        "models.goals.local._INITIAL_RADIUS": 2,
        "models.goals.neighbourhoods._STATES_PER_STACK": 500,
        "models.goals.local.LocalLikelihood._worthwhile_size": math.inf,
    },
    "no neighbourhoods": {"models.goals.local._MIN_STATES": math.inf},
    "no kept trip features": {"models.goals.trip_features._KEPT_BYTES": 0},
    "small guess": {"models.goals.values._KEPT_VALUES": 8 * 9},
    "information from some goals": {"models.goals.elimination._ROUGH_VALUES": 100},
    "Hessians by differences": {"models.goals.elimination._MIN_STATES_FOR_DIFFERENCES": 0},
    "districts": {
        "models.goals.surrogate._MIN_STATES": 0,
        "models.goals.surrogate._SHARE": 0.3,
        "models.goals.surrogate._MIN_STEPS_PER_PARAMETER": 1,
    },
    "small trellises": {
        "models.hidden.unroll._NODES_PER_PIECE": 8,
        "models.hidden.unroll._CANDIDATES_PER_RUN": 10,
    },
    "no stacks": {"models.pool.members._STACK_STATES": 1},
    "small stacks": {"models.pool.members._STACK_STATES": 50},
    "members on threads": {"models.pool.members._THREADED_FROM": 0},
    # Estimation and adapters
    "few starts": {"models.mixture.record._STARTS_PER_CLASS": 2},
    "inexact evaluations": {"estimation.posterior._INEXACT_FROM_STATES": 0},
    "batches one by one": {"interop.autodiff.engines._MAX_STATES_PER_PROBLEM": 0},
    "short irl-maxent ascent": {"interop.irl_maxent._PATIENCE": 20},
}
