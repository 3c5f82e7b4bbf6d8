"""Moves each `prange` loop of a kernel into a function of its own, which is called outlining.

The kernel gets a new first parameter, `_launcher`, which says whether to use threads. Thus

    def scale(x, factor):
        for i in prange(len(x)):
            x[i] *= factor

becomes these two functions, where `_run_loop_0` calls the second one for all tasks (see `tasks`):

    def scale(_launcher, x, factor):
        _run_loop_0(_launcher, len(x), (factor, x))

    def scale_loop_0(_first_task, _end_task, factor, x):
        for i in range(_first_task, _end_task):
            x[i] *= factor

A loop must have the form `for name in prange(count)`. It returns its results in arrays, and it
allocates none except through a function that is `allocating`. It cannot be left early.
"""

import ast
from collections.abc import Callable
from typing import Any

from .compile import allocating, helper
from .tasks import task_runner


def _names(nodes: list[Any], context: type, excluded: ast.AST | None = None) -> set[str]:
    """Return the names that are read (`ast.Load`) or set (`ast.Store`) outside `excluded`."""
    names = set()
    for node in nodes:
        if isinstance(node, ast.Name) and isinstance(node.ctx, context):
            names.add(node.id)
        elif node is not excluded:
            names |= _names(list(ast.iter_child_nodes(node)), context, excluded)
    return names


def _leaves_early(nodes: list[Any], is_nested: bool = False) -> bool:
    """Return whether the body of a loop has a `return`, or a `break` outside any inner loop."""
    for node in nodes:
        if isinstance(node, ast.Return) or (isinstance(node, ast.Break) and not is_nested):
            return True
        is_loop = isinstance(node, ast.For | ast.While)
        if _leaves_early(list(ast.iter_child_nodes(node)), is_nested or is_loop):
            return True
    return False


def _parse_statement(text: str, place: ast.AST) -> Any:
    """Parse one statement, and give all its parts the line number of `place`."""
    statement = ast.parse(text).body[0]
    for node in ast.walk(statement):
        ast.copy_location(node, place)
    return statement


class _Outliner(ast.NodeTransformer):
    """Rewrites the definition of one kernel, and defines the functions in `namespace`."""

    def __init__(self, function: Callable[..., Any], definition: ast.FunctionDef) -> None:
        self._definition = definition
        self._file = function.__code__.co_filename
        self._parameters = [parameter.arg for parameter in definition.args.args]
        self._namespace = dict(function.__globals__)
        self._n_loops = 0

    def _define(self, name: str, parameters: list[str], body: list[ast.stmt]) -> Any:
        """Return a new Python function."""
        definition = _parse_statement(f"def {name}({', '.join(parameters)}): ...", self._definition)
        definition.body = body
        defined: dict[str, Any] = {}
        exec(compile(ast.Module([definition], []), self._file, "exec"), self._namespace, defined)
        return defined[name]

    def _shared_variables(self, loop: Any) -> list[str]:
        """Return the kernel's variables that a loop reads. Raise an error if it assigns one."""
        outer = _names(self._definition.body, ast.Store, loop).union(self._parameters)
        outer.discard(loop.target.id)
        if len(loop.iter.args) != 1 or outer & _names(loop.body, ast.Store):
            raise TypeError(
                f"{self._file}, line {loop.lineno}: prange takes only a count, and its loop must "
                "not assign to a variable from outside"
            )
        return sorted(outer & _names(loop.body, ast.Load))

    def visit_For(self, loop: Any) -> Any:
        """Replace a `prange` loop by the call that runs its tasks."""
        if not (isinstance(loop.iter, ast.Call) and ast.unparse(loop.iter.func) == "prange"):
            return self.generic_visit(loop)
        if _leaves_early(loop.body):
            raise TypeError(
                f"{self._file}, line {loop.lineno}: a prange loop must not be left early"
            )
        shared, suffix = self._shared_variables(loop), f"_loop_{self._n_loops}"
        self._n_loops += 1
        part = _parse_statement(f"for {loop.target.id} in range(_first_task, _end_task): ...", loop)
        part.body = loop.body
        parameters = ["_first_task", "_end_task", *shared]
        body = self._define(self._definition.name + suffix, parameters, [part])
        self._namespace[f"_run{suffix}"] = task_runner(helper(body))
        count = ast.unparse(loop.iter.args[0])
        return _parse_statement(f"_run{suffix}(_launcher, {count}, ({', '.join(shared)},))", loop)

    def kernel(self) -> Any:
        """Return the rewritten kernel."""
        body = [self.visit(statement) for statement in self._definition.body]
        parameters = ["_launcher", *self._parameters]
        return allocating(self._define(self._definition.name, parameters, body))


def outlined(function: Callable[..., Any], source: bytes) -> Any:
    """Return the kernel for a function at the top level of the module whose source is given."""
    for node in ast.parse(source).body:
        if isinstance(node, ast.FunctionDef) and node.name == function.__name__:
            return _Outliner(function, node).kernel()
    raise TypeError(f"{function.__qualname__} is not at the top level of its module")
