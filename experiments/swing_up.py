"""Experiment C3 on a simulated rig: learn the pendulum from 5 s of data, swing it up, and refine the model.

Run as `python -m srjax.experiments.swing_up --out DIR`.
"""

from __future__ import annotations

import argparse
import csv
import dataclasses
import json
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from scipy.stats import ttest_ind

from srjax import StateSpace, SymbolicRegressor
from srjax.control import Run, stack_transitions
from srjax.experiments import swing_up_task as task
from srjax.files import require_writable
from srjax.systems import Pendulum

OPERATORS = ("+", "-", "*", "sin", "cos", "sign")  # the paper's
_SEARCHES = 1


@dataclasses.dataclass(frozen=True)
class Outcome:
    """`models` has the keys initial and refined; `trials` also has true, for the physical model."""

    random_run: Run
    models: dict[str, StateSpace]
    trials: dict[str, list[task.Trial]]

    def returns(self, name: str) -> np.ndarray:
        return np.array([trial.discounted_return for trial in self.trials[name]])

    @property
    def p_value(self) -> float:
        """Of Welch's two-sided t-test between the initial and the refined model's returns."""
        return float(ttest_ind(self.returns("initial"), self.returns("refined"), equal_var=False).pvalue)

    def summary(self) -> dict[str, dict[str, float]]:
        """Returns, holds, and one-step errors on the true model's runs, which no model has seen."""
        unseen = [trial.measured for trial in self.trials["true"]]
        x, u, x_next = stack_transitions(unseen, periodic=task.ONE_TURN)
        rows = {}
        for name, trials in self.trials.items():
            errors = self.models.get(name, Pendulum()).predict(x, u) - x_next
            angle_rmse, rate_rmse = np.sqrt(np.square(errors).mean(axis=0))
            rows[name] = {
                "runs": len(trials),
                "held": sum(trial.holds for trial in trials),
                "median_return": float(np.median(self.returns(name))),
                "mean_return": float(self.returns(name).mean()),
                "std_return": float(self.returns(name).std(ddof=1)),
                "alpha_rmse": float(angle_rmse),
                "alpha_dot_rmse": float(rate_rmse),
            }
        return rows


def learn(runs: Sequence[Run], seed: int, searches: int = _SEARCHES) -> StateSpace:
    """A model of the pendulum for angles within one turn, which is where the planner asks it."""
    x, u, x_next = stack_transitions(runs, periodic=task.ONE_TURN)
    regressor = SymbolicRegressor(operators=OPERATORS, n_runs=searches, random_state=seed, verbose=False)
    return StateSpace(regressor).fit_transitions(
        x, u, x_next, state_names=Pendulum.state_names, input_names=Pendulum.input_names
    )


def run_experiment(
    seed: int = 0,
    *,
    trials: int = 50,
    searches: int = _SEARCHES,
    report: Callable[[str], object] = lambda _: None,
) -> Outcome:
    """Random input, a model, eight swing-ups, a refined model, and `trials` runs with each model."""
    sensor_seed, input_seed, exploration_seed = np.random.default_rng(seed).spawn(3)
    rig = task.make_rig(sensor_seed)
    runs = [task.record_random(rig, input_seed)]
    report("Learning the initial model from 5 s of random input")
    initial = learn(runs, seed, searches)
    initial_policy = task.plan(initial.step)
    runs += task.record_swing_ups(rig, initial_policy, exploration_seed)
    report("Learning the refined model with 8 swing-ups added")
    refined = learn(runs, seed, searches)
    report(f"Evaluating each policy in {trials} runs")
    policies = {"initial": initial_policy, "refined": task.plan(refined.step), "true": task.true_policy()}
    results = {name: task.evaluate(rig, policy, trials) for name, policy in policies.items()}
    return Outcome(runs[0], {"initial": initial, "refined": refined}, results)


def save(outcome: Outcome, folder: Path) -> None:
    """Write the two models, every run's return, a summary and the paper's plots."""
    from srjax.experiments.swing_up_plots import save_plots

    for name, model in outcome.models.items():
        model.save(folder / f"{name}-model.json")
    with open(folder / "returns.csv", "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["model", "run", "discounted_return", "held"])
        for name, trials in outcome.trials.items():
            writer.writerows(
                [name, run, each.discounted_return, int(each.holds)] for run, each in enumerate(trials)
            )
    summary = {"plant": "simulated", "models": outcome.summary(), "welch_p_value": outcome.p_value}
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    save_plots(outcome.random_run, outcome.trials, outcome.p_value, folder)


def describe(outcome: Outcome) -> str:
    lines = [f"The {name} model:\n{model}\n" for name, model in outcome.models.items()]
    lines.append(
        "On the simulated rig:\nmodel      held   median return   mean ± s.d.       RMSE alpha   alpha_dot"
    )
    for name, row in outcome.summary().items():
        lines.append(
            "{name:8}{held:4}/{runs:<4}{median_return:14.3f}{mean_return:10.3f} ± {std_return:.3f}"
            "{alpha_rmse:13.4f}{alpha_dot_rmse:12.3f}".format(name=name, **row)
        )
    lines.append(f"Welch's t-test, initial against refined: p = {outcome.p_value:.2g}")
    return "\n".join(lines)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m srjax.experiments.swing_up", description=__doc__.split("\n")[0]
    )
    parser.add_argument("--out", type=Path, required=True, help="folder for the models, returns and plots")
    parser.add_argument("--seed", type=int, default=0, help="seeds the input, the sensors and the search")
    parser.add_argument("--trials", type=int, default=50, help="evaluation runs for each model (default: 50)")
    parser.add_argument(
        "--searches", type=int, default=_SEARCHES, help="searches for each model (default: %(default)s)"
    )
    options = parser.parse_args(arguments)
    for name, least in (("seed", 0), ("trials", 2), ("searches", 1)):
        if getattr(options, name) < least:
            parser.error(f"--{name} must be at least {least}")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        require_writable(options.out / "summary.json", "")
    except (OSError, ValueError) as error:
        parser.error(f"--out must name a folder that can be written: {error}")
    outcome = run_experiment(
        options.seed,
        trials=options.trials,
        searches=options.searches,
        report=lambda text: print(text, file=sys.stderr),
    )
    print(describe(outcome))
    save(outcome, options.out)


if __name__ == "__main__":
    main()
