"""`fastserd compile`: it reaches every kernel, and says so if it cannot save them."""

import ast
import importlib
import inspect
import os
import pkgutil
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.extending import is_jitted

import fastserd as fs
from bench.suite import goals, networks, workloads
from fastserd.cli import main
from fastserd.cli.compile import command, problems
from fastserd.kernels.jit.threads import SerialOrParallel
from tests.processes import ROOT

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


def is_kernel(value):
    return is_jitted(value) or isinstance(value, SerialOrParallel)


def kernels_named_in(node, namespace):
    """Yield the name and the kernel for each mention of a kernel outside compiled code."""
    if isinstance(node, ast.FunctionDef):
        is_intrinsic = "intrinsic" in map(ast.unparse, node.decorator_list)
        if is_intrinsic or is_kernel(namespace.get(node.name)):
            return
    if isinstance(node, ast.Name) and is_kernel(namespace.get(node.id)):
        yield node.id, namespace[node.id]
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        module = namespace.get(node.value.id)
        if inspect.ismodule(module) and is_kernel(vars(module).get(node.attr)):
            yield node.attr, vars(module)[node.attr]
    for child in ast.iter_child_nodes(node):
        yield from kernels_named_in(child, namespace)


def uncompiled_kernels():
    """Return the kernels that Python calls and that have no signature. Others are part of these."""
    for found in pkgutil.walk_packages(fs.kernels.__path__, "fastserd.kernels."):
        importlib.import_module(found.name)
    cached, missing = command.cached_kernels(), set()
    for module in [x for name, x in sys.modules.items() if name.startswith("fastserd.")]:
        tree = ast.parse(inspect.getsource(module))
        for name, kernel in kernels_named_in(tree, vars(module)):
            dispatcher = kernel if is_jitted(kernel) else kernel.kernel
            if dispatcher in cached and not dispatcher.signatures:
                missing.add(f"{name} in {module.__name__}")
    return sorted(missing)


def signatures():
    kernels = command.cached_kernels()
    return {f"{x.py_func.__qualname__}{signature}" for x in kernels for signature in x.signatures}


def typical_programs():
    """Use problems other than those of the command."""
    names = "terrain-10", "terrain-100", "shuffled-100", "slip-100", "eight-32", "heading-48"
    for name in *names, "random-1000", "roads-1000", "chain-100", "dense-100":
        problem = workloads.workload(name)
        solution = fs.solve(problem.mdp(), problem.reward)
        solution.occupancy(1)
        demos = solution.sample(1, 20, 20, rng=0)
        model = fs.Model(problem.mdp(), problem.features)
        model.value_and_grad(model.pack(problem.weights), demos)
    for size in 10, 100:
        model, theta, demos = workloads.estimation(size, 100, 50)
        fs.fit(model, demos).summary()
        model.q_gradient(theta)
    for size, trips in (12, goals.simulate(12, 9)), (128, goals.short_trips(128, 4)):
        model, theta, demos = goals.together(size, trips)
        model.value_and_grad(theta, demos)
    network, theta = networks.roads(3000), networks.ROAD_WEIGHTS
    paths = networks.trips(network, theta, 100)
    model = fs.Model.from_network(network.table())
    fs.fit(model, fs.Demonstrations([(path, None) for path in paths])).summary()
    origins, ends = np.transpose([path[[0, -1]] for path in paths])
    for predict in model.sample, model.flows, model.values, model.best_routes:
        predict(theta, origins, ends)


def check_coverage():
    """Run the command. This needs a new process, in which no kernel has been called yet."""
    assert main(["compile"]) == 0
    missing, before = uncompiled_kernels(), signatures()
    typical_programs()
    assert not (missing := missing + sorted(signatures() - before)), "\n".join(missing)


def python(*arguments, **env):
    options = {"cwd": ROOT, "env": os.environ | env, "capture_output": True, "text": True}
    return subprocess.run([sys.executable, *arguments], check=False, **options)


@pytest.mark.slow
def test_every_kernel_is_compiled_and_typical_programs_need_no_more():
    done = python("-c", f"from {__name__} import check_coverage; check_coverage()")
    assert done.returncode == 0, f"cli/compile/problems.py must reach these:\n{done.stderr}"
    assert "The cache is in " in done.stdout


@pytest.mark.slow
def test_a_requested_folder_that_is_not_writable_is_an_error(tmp_path):
    (tmp_path / "file").touch()
    done = python("-m", "fastserd", "compile", NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache"))
    assert done.returncode == 2
    assert "nothing can be cached in NUMBA_CACHE_DIR" in done.stderr


def test_having_no_cache_is_an_error(monkeypatch, capsys):
    monkeypatch.setattr(command, "cached_kernels", set)
    assert main(["compile"]) == 2
    assert "no cache folder is writable" in capsys.readouterr().err


def test_kernels_that_were_not_saved_are_an_error(monkeypatch, capsys):
    monkeypatch.setattr(problems, "PROBLEMS", {"one kernel": lambda _: fs.logsumexp(np.ones(3))})
    monkeypatch.setattr(command, "load_launcher", lambda: None)
    assert main(["compile"]) == 0
    monkeypatch.setattr(command.Path, "glob", lambda *_: [])
    assert main(["compile"]) == 2
    assert "could not be saved" in capsys.readouterr().err
