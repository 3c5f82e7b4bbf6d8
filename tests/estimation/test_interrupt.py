"""Ctrl-C stops a long fit, and a long solve."""

import signal
import time

import pytest

from tests.processes import finish_script, linux_only, start_script


@linux_only
@pytest.mark.parametrize(
    "call",
    [
        'fs.solve(slow, np.arange(256**2) % 7, method="plain")',
        'fs.fit(model, demos, optimizer="ascent", step_size=1e-12, max_iter=10**9).interrupted',
    ],
)
def test_ctrl_c_stops_work_that_would_take_hours(tmp_path, call):
    code = f"""
    import signal

    signal.signal(signal.SIGINT, signal.default_int_handler)
    slow = fs.MDP(twins.grid(256), 1 - 1e-7, terminal=[0])
    model = fs.Model(fs.MDP(twins.grid(96), 0.9), np.random.default_rng(0).random((96 * 96, 1)))
    demos = model.solve(model.pack([1])).sample(0, 5, 20, 0)
    model.value_and_grad(model.pack([0]), demos)
    print("ready", flush=True)
    try:
        print({call})
    except KeyboardInterrupt:
        print(True)
    """
    process = start_script(tmp_path, code)
    assert process.stdout.readline() == "ready\n"
    time.sleep(1.5)
    process.send_signal(signal.SIGINT)
    assert finish_script(process) == "True\n"
