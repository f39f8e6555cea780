"""Runs spread over devices and processes give what one device gives.

The devices of a process are fixed when JAX starts, so this file also runs as the script of child processes.
"""

import json
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest

from srjax import SymbolicRegressor
from srjax.fitting.problem import Problem
from srjax.search.algorithm import Lane, Status
from srjax.search.runtime.clock import Clock
from srjax.search.runtime.devices import Hardware, Workload, hardware_for
from srjax.search.runtime.driver import Driver
from srjax.search.runtime.search_order import Search

X = np.random.default_rng(0).uniform(-2, 2, (60, 3))
y = np.exp(X[:, 0] * X[:, 1] / 3) + np.abs(X[:, 2])  # out of the operators' reach, so that seeds differ
OPERATORS = ("+", "-", "*", "sin", "cos", "sign")
COORDINATOR = "127.0.0.1:29500"  # always free, in a namespace of its own
# Gloo listens on the address of the host's name, so the processes get a network with nothing but loopback.
ISOLATED = ["unshare", "-rnu", "sh", "-c", 'ip link set lo up && hostname 127.0.0.1 && exec "$@"', "-"]


class Tally(NamedTuple):
    status: Status
    total: Any
    device: Any


@dataclass(frozen=True)
class Counting:
    """An algorithm that compiles in no time, and whose result tells which data and seed a lane had."""

    member_bytes: int
    sharded: bool
    generations: int = 5
    chunk: int = 2

    def advance(self, state, problem, key, first, last):
        step = problem.target @ problem.columns[0] + jax.random.key_data(key)[1]
        device = jax.lax.axis_index("lanes") if self.sharded else state.device
        return Tally(state.status, state.total + (last - first) * step, device)


def counting_lanes(count):
    blank = Problem(*[np.zeros(())] * len(Problem._fields))._replace(columns=np.ones((1, 2)))
    start = Tally(Status(np.ones(()), np.False_), np.zeros(()), np.int32(0))
    return [Lane(blank._replace(target=np.full(2, k + 0.1)), 100 * k, start) for k in range(count)]


def totals(count):
    return [5 * (2 * (k + 0.1) + 100 * k) for k in range(count)]


def advance(some, member_bytes=1, batched=False, clock=None):
    algorithm = Counting(member_bytes, sharded=min(len(some), jax.local_device_count()) > 1)
    driver = Driver(Hardware(tuple(jax.local_devices()), batched), clock or Clock(), None, verbose=False)
    driver.run([Search(algorithm, some, 0, "", batched, list)], np.inf)


def search(**settings):
    return SymbolicRegressor(operators=OPERATORS, generations=6, n_runs=5, verbose=False, **settings)


def on_three_devices():
    report = {"predictions": [run.predict(X).tolist() for run in search(random_state=0).fit(X, y).runs_]}
    for name, batched, member_bytes in [
        ("cpu", False, 1),
        ("batched", True, 1),
        ("little memory", True, 2**29),
    ]:
        for count in (1, 2, 7):
            advance(some := counting_lanes(count), member_bytes, batched)
            report[f"{name} {count}"] = [(float(lane.state.total), int(lane.state.device)) for lane in some]
    with jax.default_device(jax.devices()[2]):
        report["chosen"] = [device.id for device in hardware_for("auto", Workload(1, 1)).devices]
    report["named"] = [device.id for device in hardware_for("cpu:1", Workload(1, 1)).devices]
    return report


def as_one_of_two_processes(index, folder):
    from srjax.experiments import grid, sweep

    cells, data = grid("test", n_samples=60), lambda cell: (X, y, X, y)
    jax.distributed.initialize(
        COORDINATOR, 2, index, coordinator_bind_address=COORDINATOR, cluster_detection_method="deactivate"
    )
    report = {"predictions": [run.predict(X).tolist() for run in search(random_state=0).fit(X, y).runs_]}
    report["unseeded"] = [str(run) for run in search().fit(X, y).runs_]
    for count in (1, 7):
        advance(some := counting_lanes(count))
        report[f"advanced {count}"] = sum(lane.generation > 0 for lane in some)
        report[f"totals {count}"] = [float(lane.state.total) for lane in some]
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with (clock := Clock()).catching_ctrl_c():
        for presses in (False, index == 1):
            if presses:
                signal.raise_signal(signal.SIGINT)
            advance(counting_lanes(7), clock=clock)
            report.setdefault("interrupted", []).append(clock.is_interrupted)
    for _ in range(2):  # the second time, only the first process can see that the cell is done
        results = sweep(cells, data, lambda cell: search(), folder / f"sweep{index}", runs=5, verbose=False)
    report["swept"] = None if results is None else results.rmse[0]
    with pytest.raises(ValueError) as refusal:
        search(random_state=0).fit(X, y + index)
    with pytest.raises(ValueError) as sweep_refusal:
        sweep(cells, data, lambda cell: search(), folder / "never", runs=5 + index)
    return {**report, "refusals": [str(refusal.value), str(sweep_refusal.value)]}


def launch_two_processes(folder):
    children = [subprocess.Popen([sys.executable, __file__, folder, role]) for role in "01"]
    try:
        return max(abs(child.wait(timeout=400)) for child in children)
    finally:
        for child in children:
            child.kill()


def run_script(folder, role, devices, prefix=()):
    environment = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
    environment.update(
        JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES=str(devices), JAX_DISABLE_MOST_OPTIMIZATIONS="1"
    )
    command = [*prefix, sys.executable, __file__, folder, role]
    finished = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert finished.returncode == 0, finished.stderr
    return [json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))]


@pytest.fixture(scope="module")
def on_one_device():
    with jax.default_device(jax.devices()[0]):
        runs = search(random_state=0).fit(X, y).runs_
    assert len({str(run) for run in runs}) >= 3
    return np.array([run.predict(X) for run in runs])


@pytest.fixture(scope="module")
def sharded(tmp_path_factory):
    return run_script(tmp_path_factory.mktemp("devices"), "devices", devices=3)[0]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("hosts")


@pytest.fixture(scope="module")
def processes(folder):
    try:
        subprocess.run([*ISOLATED, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs `unshare -rnu`, `ip` and `hostname`, to keep every socket on loopback")
    reports = run_script(folder, "launch", devices=2, prefix=ISOLATED)
    assert len(reports) == 2
    return reports


def test_five_runs_on_three_devices_equal_those_on_one(sharded, on_one_device):
    np.testing.assert_allclose(sharded["predictions"], on_one_device, atol=1e-6)


@pytest.mark.parametrize("schedule", ["cpu", "batched", "little memory"])
@pytest.mark.parametrize("count", [1, 2, 7])
def test_every_lane_keeps_its_own_data_and_seed_and_the_devices_share_them(sharded, schedule, count):
    found, devices = zip(*sharded[f"{schedule} {count}"], strict=True)
    np.testing.assert_allclose(found, totals(count), rtol=1e-14)
    assert set(devices) == set(range(min(count, 3)))


def test_a_default_device_confines_the_search(sharded):
    assert sharded["chosen"] == [2] and sharded["named"] == [1]


@pytest.mark.slow
def test_both_processes_get_the_runs_of_one_process(processes, sharded, on_one_device):
    """Children compile without optimisations, so they round alike, and not quite as this process does."""
    for report in processes:
        np.testing.assert_allclose(report["predictions"], sharded["predictions"], atol=1e-8)
        np.testing.assert_allclose(report["predictions"], on_one_device, atol=1e-6)


@pytest.mark.slow
def test_processes_without_a_seed_agree(processes):
    assert processes[0]["unseeded"] == processes[1]["unseeded"]


@pytest.mark.parametrize(("count", "shares"), [(1, [1, 0]), (7, [4, 3])])
@pytest.mark.slow
def test_processes_split_the_lanes_and_gather_them_in_float64(processes, count, shares):
    assert [report[f"advanced {count}"] for report in processes] == shares
    for report in processes:
        np.testing.assert_allclose(report[f"totals {count}"], totals(count), rtol=1e-14)


@pytest.mark.slow
def test_all_processes_learn_that_one_was_interrupted(processes):
    assert [report["interrupted"] for report in processes] == [[False, True]] * 2


@pytest.mark.slow
def test_processes_with_different_work_all_refuse(processes):
    for report in processes:
        assert all("their data or settings differ" in message for message in report["refusals"])


@pytest.mark.slow
def test_only_the_first_process_writes_a_sweep(processes, folder, on_one_device):
    assert processes[0]["swept"] == pytest.approx(
        np.median(np.sqrt(np.square(on_one_device - y).mean(axis=1)))
    )
    assert processes[1]["swept"] is None
    assert [path.name for path in folder.iterdir() if path.is_dir()] == ["sweep0"]


if __name__ == "__main__":
    place, role = Path(sys.argv[1]), sys.argv[2]
    if role == "launch":
        sys.exit(launch_two_processes(place))
    outcome = on_three_devices() if role == "devices" else as_one_of_two_processes(int(role), place)
    (place / f"{role}.json").write_text(json.dumps(outcome))
