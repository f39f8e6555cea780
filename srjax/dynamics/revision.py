"""Adding, dropping and exchanging terms by their effect on the simulation error.

A one-step fit to noisy or finely sampled outputs spends its terms on the noise, and misses small ones that a
free run accumulates. This stepwise search starts from its result and judges each change by simulating.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from srjax.dynamics.edits import flattened
from srjax.dynamics.proposals import Proposal, Proposer
from srjax.dynamics.refinement import refine, transfer
from srjax.dynamics.rules import Rules, complexity, shape
from srjax.dynamics.shooting import Linearisation, Run
from srjax.dynamics.vocabulary import Vocabulary
from srjax.model.equation import Equation
from srjax.model.model import Model

_ATTEMPTS = 6
_MOST_STEPS = 60


def penalty_for(run: Run, fewest_independent: int) -> float:
    """The price of a unit of complexity by the Bayesian information criterion.

    Errors that drift slowly hold fewer independent values than samples, which raises the price. A
    missing term also makes them drift, so no fewer than `fewest_independent` are counted.
    """
    residuals = run.residuals
    squares = np.square(residuals).sum(axis=0)
    memory = np.clip((residuals[1:] * residuals[:-1]).sum(axis=0) / np.maximum(squares, 1e-300), 0, 1)
    values = len(run.segments.rows) * len(squares) / run.segments.repeats
    independent = max(values * np.mean((1 - memory) / (1 + memory)), min(values, fewest_independent), 3)
    return float(np.log(independent) / independent)


def revise(run: Run, rules: Rules, words: Sequence[Vocabulary], fewest_independent: int) -> Iterator[Run]:
    """Each improved run in turn."""
    random = np.random.default_rng(0)
    seen = {structure(run.model)}
    for _ in range(_MOST_STEPS):
        try:
            with np.errstate(all="ignore"):
                linear, penalty = Linearisation(run), penalty_for(run, fewest_independent)
                proposer = Proposer(linear, rules, penalty)
                better = _first_success(linear, proposer.simplifications(), rules, penalty, seen, 2)
                if better is None:
                    proposals = (p for each in enumerate(words) for p in proposer.extensions(*each, random))
                    better = _first_success(linear, proposals, rules, penalty, seen, _ATTEMPTS)
        except np.linalg.LinAlgError:
            return
        if better is None:
            return
        run = better
        yield run


def _first_success(
    linear: Linearisation,
    proposals: Iterable[Proposal],
    rules: Rules,
    penalty: float,
    seen: set[Hashable],
    attempts: int,
) -> Run | None:
    model = linear.run.model
    for proposal in sorted(proposals, key=lambda each: each.change):
        equations = list(model.equations)
        equations[proposal.output] = tidied(proposal.equation, rules, proposal.output)
        edited = Model(equations, model.input_names, model.output_names)
        if structure(edited) in seen:
            continue
        seen.add(structure(edited))
        trial = transfer(linear, edited)
        target = linear.run.cost - penalty * (complexity(edited) - complexity(model))
        if trial is not None and trial.cost < target + 3:
            trial = refine(trial, 2, penalty / 3)
            if trial.cost < target + 3 * penalty:
                trial = refine(trial, 3, penalty / 3)
            if trial.cost < target:
                return trial
        if (attempts := attempts - 1) == 0:
            break
    return None


def tidied(equation: Equation, rules: Rules, output: int) -> Equation:
    """One feature for each term, so that each can be dropped alone, as far as the rules allow."""
    flat = flattened(equation)
    keeps_required = rules.with_required(output, flat) == flat
    return flat if keeps_required and rules.permit(flat) else rules.with_required(output, equation)


def structure(model: Model) -> Hashable:
    return tuple(
        (each.intercept != 0, *sorted(map(shape, each.features), key=str)) for each in model.equations
    )
