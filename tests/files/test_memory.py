"""Memory limits are detected, and work that would exceed them is rejected with advice."""

import pytest

from fastserd.files import memory
from tests.processes import finish_script, linux_only, start_script

# The ends of the lines in /proc/self/mountinfo, for cgroups of version 1 and of version 2.
V1, V2 = "- cgroup cgroup rw,cpu,memory", "shared:9 - cgroup2 cgroup2 rw,nsdelegate"


@pytest.mark.parametrize(
    ("listed", "root", "kind", "caps"),
    [
        ("0::/slurm/job/step", "/", V2, {"slurm/job/step": "max", "slurm/job": 900, "slurm": 5000}),
        ("0::/user.slice/run:1.scope", "/", V2, {"user.slice/run:1.scope": 900}),
        ("0::/", "/", V2, {"": 900}),
        ("5:pids:/x\n4:cpu,memory:/job/step\n0::/", "/", V1, {"job/step": 2**63 - 1, "job": 900}),
        ("4:memory:/docker/abc", "/docker/abc", V1, {"": 900}),
    ],
)
def test_a_cap_on_any_enclosing_cgroup_is_found(tmp_path, listed, root, kind, caps):
    mount = tmp_path / "control groups"
    for name, cap in caps.items():
        (mount / name).mkdir(parents=True, exist_ok=True)
        limit, used = ("max", "anon") if kind == V2 else ("limit_in_bytes", "total_rss")
        (mount / name / f"memory.{limit}").write_text(f"{cap}\n")
        (mount / name / "memory.stat").write_text(f"file 700\n{used} 100\n")
    (tmp_path / "cgroup").write_text(listed + "\n")
    escaped = str(mount).replace(" ", "\\040")
    lines = f"1 0 8:1 / / rw - ext4 /dev/sda1 rw\n2 1 0:2 {root} {escaped} rw {kind}\n"
    (tmp_path / "mountinfo").write_text(lines)
    assert min(memory.cgroup_limits(tmp_path)) == 800


@linux_only
def test_what_cannot_fit_is_rejected_under_a_memory_cap(tmp_path):
    code = """
    import resource, scipy.sparse as sp

    values()
    grid, random_graph = fs.MDP(twins.grid(200)), fs.MDP(twins.random_sparse(60_000), 0.9)
    cube = np.arange(60**3).reshape(60, 60, 60)
    near = np.stack([np.roll(cube, k, axis).ravel() for axis in range(3) for k in (1, -1)], 1)
    cube = fs.MDP(fs.BoltzmannDynamics(near, np.zeros((60**3, 1), int)), 0.5)
    wide = fs.Model(grid, sp.eye_array(40_000))
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2 * 10**9,) * 2)
    for call in (
        lambda: wide.q_gradient(np.zeros(wide.n_parameters)),
        lambda: fs.solve(random_graph, np.arange(60_000) % 3, method="direct"),
        lambda: fs.solve(cube, np.arange(60**3) % 3, method="direct"),
        lambda: fs.solve(fs.MDP(grid.dynamics, horizon=10**6), np.zeros(40_000)),
        lambda: fs.solve(grid, np.zeros(40_000)).sample(0, 10**6, 10**6),
        lambda: fs.BoltzmannDynamics([[0]], [[10**12]]),
    ):
        try:
            call()
        except ValueError as error:
            print(error)
    print(fs.solve(random_graph, np.arange(60_000) % 3).method)
    """
    *messages, method = finish_script(start_script(tmp_path, code)).splitlines()
    advice = ["value_and_grad", "iterative", "iterative", "horizon", "fewer", "without gaps"]
    for message, keyword in zip(messages, advice, strict=True):
        assert "GB of memory" in message
        assert keyword in message
    assert method == "iterative"
