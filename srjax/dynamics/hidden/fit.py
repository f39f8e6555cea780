"""One seed's fit with hidden states: for each count, searches from the sparse forms of a linear model."""

from srjax.dynamics.fit import Fit
from srjax.dynamics.hidden.completion import completed_with_hidden
from srjax.dynamics.hidden.search import Start, is_bound, rates_of
from srjax.dynamics.hidden.shorter_basis import in_shorter_basis
from srjax.dynamics.hidden.subspace import LinearModel, LinearModels
from srjax.dynamics.identification.choice import Contender, best_of
from srjax.dynamics.identification.completion import completed
from srjax.dynamics.task import Task
from srjax.fitting.residuals import CLEARLY_WHITE, NEGLIGIBLE
from srjax.fitting.steps import Steps, on_host, once, optional, together, within
from srjax.search.spec import Seed
from srjax.search.time_shares import FIRST_SEARCH, ONE_OF_SEVERAL, START

_ALWAYS_TRIED = (1, 2)  # counts, while the errors are no white noise
_TRIED_IF_LINEAR_GAINS = (3, 4, 5, 7)
MOST_CHOSEN = _TRIED_IF_LINEAR_GAINS[-1]
_SAMPLES_PER_STATE = 10
_CLOSE = 1.05  # a ratio of errors
_OUT_OF_REACH = 1.5  # a linear model that is so much worse than the leader is not worth a search
_PROGRESS = 4.0  # in the score, by which a further search in the same basis must gain


def fit_hidden_states(task: Task, seed: Seed) -> Steps[Fit]:
    if not task.chooses and len(task.unseen) > _most_hidden(task):
        raise ValueError(
            f"Too few samples for {len(task.unseen)} hidden state(s): each state needs {_SAMPLES_PER_STATE} "
            f"to train on, and there are {_samples(task)}. Record more, or ask for fewer."
        )
    warm = _warm_count(task)
    steps = _of_best_count(task, seed, warm) if task.chooses else _of_count(task, len(task.unseen), seed)
    best = yield from within(FIRST_SEARCH, steps)
    return (yield from (completed_with_hidden if best.system.hidden else completed)(task, best))


def _of_best_count(task: Task, seed: Seed, first: int) -> Steps[Contender]:
    """Beyond two, only the count of the best linear model is searched."""
    best = yield from within(START, _of_count(task, first, seed))
    for count in (*(each for each in _ALWAYS_TRIED if first < each <= _most_hidden(task)), None):
        if _leaves_noise(best):
            break
        steps = _of_count(task, count, seed) if count else _of_a_larger_count(task, seed, best)
        if tried := (yield from optional(within(ONE_OF_SEVERAL, steps))):
            best = (best, tried)[(yield from best_of([best, tried]))]
    return best


def _of_a_larger_count(task: Task, seed: Seed, best: Contender) -> Steps[Contender | None]:
    errors = {}
    for count in (each for each in _ALWAYS_TRIED + _TRIED_IF_LINEAR_GAINS if each <= _most_hidden(task)):
        linear = yield from _linear(task, count)
        checking = linear.error(task.split(task.lags)[0], task.recordings)
        errors[count] = yield from once((task, "linear error", count), checking)
    smallest = next((count for count, error in errors.items() if error <= _CLOSE * min(errors.values())), 0)
    if smallest <= _ALWAYS_TRIED[-1] or min(errors.values()) >= _OUT_OF_REACH * best.chosen.error:
        return None
    return (yield from _of_count(task, smallest, seed))


def _of_count(task: Task, count: int, seed: Seed) -> Steps[Contender]:
    starts = yield from within(START, once((task, "starts", count), _starts(task, count)))
    contenders = yield from within(FIRST_SEARCH, together(each.searched(seed) for each in starts))
    place = yield from best_of(contenders)
    return (yield from _improved(starts[place], contenders[place], seed)) if count else contenders[place]


def _improved(start: Start, best: Contender, seed: Seed) -> Steps[Contender]:
    """One more search goes on from it, in a shorter basis if there is one."""
    system = best.system
    shorter = None if is_bound(system) else in_shorter_basis(rates_of(best), system.measured)
    following = yield from optional(start.continued(best, shorter))
    if following is None:
        return best
    tried = yield from optional(within(ONE_OF_SEVERAL, following.searched(seed, 2)))
    if tried is None:
        return best
    return (best, tried)[(yield from best_of([best, tried], 0 if shorter else _PROGRESS))]


def _starts(task: Task, count: int) -> Steps[list[Start]]:
    linear = yield from _linear(task, count)
    starts = yield from together(Start.all_from(each, task) for each in (linear, linear.local) if each)
    if task.spec.start and count == _warm_count(task):
        starts.append([(yield from Start.around(task.spec.start, task, linear))])
    return [each for own in starts for each in own]


def _linear(task: Task, count: int) -> Steps[LinearModel]:
    models = yield from once((task, "linear"), on_host(LinearModels)(task.split(task.lags)[0], task.holds))
    counts = (0, *_ALWAYS_TRIED, *_TRIED_IF_LINEAR_GAINS) if task.chooses else ()
    if (fewer := max((each for each in counts if each < count), default=None)) is not None:
        yield from _linear(task, fewer)
    return (yield from once((task, "linear", count), models.fitted(count, fewer)))


def _leaves_noise(contender: Contender) -> bool:
    is_exact = contender.chosen.error < NEGLIGIBLE[contender.system.flow.continuous]
    return is_exact or contender.chosen.independence >= CLEARLY_WHITE


def _warm_count(task: Task) -> int:
    """The hidden states of the warm start, whose other signals must be those of the task."""
    if not (start := task.spec.start):
        return 0
    names, measured, states = task.columns(task.lags).names, len(task.lags.outputs), len(start.equations)
    counts = range(len(task.unseen) + 1) if task.chooses else [len(task.unseen)]
    if (
        states - measured not in counts
        or (*start.input_names[:measured], *start.input_names[states:]) != names
    ):
        raise ValueError(
            f"The warm start has {states} state(s) and reads {list(start.input_names)}, but this fit has the "
            f"signals {list(names)} and {counts[-1]} hidden state(s){' at most' * task.chooses}. Pass a "
            "model with the same ones, or set warm_start=False."
        )
    return states - measured


def _samples(task: Task) -> int:
    return sum(map(len, task.split(task.lags)[0]))


def _most_hidden(task: Task) -> int:
    return _samples(task) // _SAMPLES_PER_STATE - len(task.lags.outputs)
