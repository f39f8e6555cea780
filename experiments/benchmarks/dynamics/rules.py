"""The rules of a dynamic fit, each with what switches it off. `ablation` measures what they buy."""

from collections.abc import Callable
from typing import Any

from numpy import inf

from srjax.dynamics.diagnoses.checks import CHECKS
from srjax.dynamics.hidden.forms import sparse_forms
from srjax.fitting.steps import on_host


def _without(name: str, *, keeps: int = 0) -> dict[str, Any]:
    """All but the first `keeps` checks of that name."""
    places = [k for k, each in enumerate(CHECKS) if getattr(each, "func", each).__name__ == name][keeps:]
    assert places, name
    return {"pipeline.CHECKS": [each for k, each in enumerate(CHECKS) if k not in places]}


def _giving(value: Any) -> Callable[..., Any]:
    return lambda *_: value


# The keys are paths below `srjax.dynamics`.
RULES: dict[str, dict[str, Any]] = {
    "output-error models": {"identification.search.output_error_models": _giving([])},
    "a knee in a filtered input": {"identification.search.bent_models": _giving([])},
    "dead times by a free run": {"narx.revised_onsets": lambda recordings, onsets: onsets},
    "forecasts from several starts": {"identification.scoring.CUTS": ((0.0,),)},
    "cross-validation": {"identification.scoring._OPTIMISM_WEIGHT": 0.0},
    "terms cost more than in the search": {"identification.scoring._TERM_COST": 0.0},
    "breaks in the lags cost": {"identification.scoring._GAP_COST": 0.0},
    "handicap of nonlinear equations": {"identification.scoring._NONLINEAR_SHARE": 1.0},
    "handicap under a disturbance": {"identification.scoring._NONLINEAR_SHARE_IF_DISTURBED": 1.0},
    "handicap after a single step": {"identification.scoring.ONE_STEP": -1},
    "no loss to the linear model": {"identification.choice.Contender._meets_floor": _giving(True)},
    "needed inputs stay": {"identification.choice._NEEDED": inf},
    "equations of other candidates": {"identification.choice._MIXED": 0},
    "ripple on the inputs": {"identification.scoring._INPUT_ERROR": 0.0},
    "stable under larger inputs": {"identification.stability.StressTest._harder_inputs": _giving([])},
    "far off counts as unstable": {"identification.stability._FAR_OFF": inf},
    "an ODE has few independent errors": {"identification.scoring._MOST_ERRORS_OF_AN_ODE": inf},
    "least errors in the final fit": {"identification.finishing._FEWEST_ERRORS": 1},
    "needless intercepts go first": {"identification.finishing._NEEDLESS": 0.0},
    "more steps for few samples": {"identification.posing._AFFORDABLE": 0},
    "fine steps for smooth data": {"identification.posing._SMOOTH": 0.0},
    "more lags must be clearly better": {"recordings.orders._CLEARLY_BETTER": 1.0},
    "chaos limits a calibration": {"identification.calibration._SENSITIVE": (inf, inf)},
    "a calibration stays predictable": {"identification.calibration._PREDICTABLE": inf},
    "the optimum nearest to the start": {"identification.calibration._SAME_LOSS": 0.0},
    "further batches of starts": {"templates.multistart._MOST_BATCHES": 1},
    "several guesses of hidden states": {"templates.fit._GUESSES": 1},
    "no gain by hindsight": {"hidden.completion._AS_WELL": inf},
    "no hidden clock": {"identification.system.System.has_a_clock": _giving(False)},
    "only white errors count": {"identification.scoring._FEWEST_ERRORS": inf},
    "calibration beside a drift": {"hidden.completion._NO_DRIFT": 0.0},
    "the faster observer": {"hidden.observer._TOLERATED": 1.0},
    "a further search": {"hidden.fit._improved": on_host(lambda start, best, seed: best)},
    "a change of basis between searches": {"hidden.fit.in_shorter_basis": _giving(None)},
    "more than two hidden states": {"hidden.fit._TRIED_IF_LINEAR_GAINS": ()},
    "a linear model of short runs": {"hidden.subspace._LOST": inf},
    "subspace estimates at several strides": {"hidden.subspace._STRIDES": (1,)},
    "subspace estimates in several windows": {"hidden.subspace._WINDOWS": (3,)},
    "bent linear starts": {"hidden.bending._POWERS": ()},
    "longer first runs": {"hidden.search._FIRST_HORIZON": 4},
    "several bases": {"hidden.search.sparse_forms": lambda *given: sparse_forms(*given)[:1]},
    "more than two bases": {"hidden.search.sparse_forms": lambda *given: sparse_forms(*given)[:2]},
    "remedy for feedback": _without("resist_feedback"),
    "remedy for drift": _without("resist_drift"),
    "remedy for outliers": _without("leave_out"),
    "remedy for clipping": _without("take_as_bounds"),
    "remedy for lone events": _without("cut_out"),
    "remedy for stiffness": _without("fit_the_derivatives"),
    "remedy for wrapped angles": _without("offer_waves"),
    "remedy for forcing": _without("add_the_time"),
    "remedy for integrators": _without("integrate"),
    "integrators with three lags": _without("integrate", keeps=1),
}
