"""A fit under review: each trouble that has a remedy gets another fit, and those that remain are named."""

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from srjax.dynamics.diagnoses import forcing, integrator
from srjax.dynamics.diagnoses.drift import drift, is_no_remedy
from srjax.dynamics.diagnoses.explains_little import explains_little, is_chaotic
from srjax.dynamics.diagnoses.feedback import feedback
from srjax.dynamics.diagnoses.instability import instability
from srjax.dynamics.diagnoses.late_input import late_input
from srjax.dynamics.diagnoses.loses_to_linear import loses_to_linear
from srjax.dynamics.diagnoses.poor_input import poor_input
from srjax.dynamics.diagnoses.stiffness import stiffness, stiffness_of, without_patches
from srjax.dynamics.diagnoses.trial import Trial
from srjax.dynamics.diagnoses.wild_rows import wild_rows, without_mispredicted
from srjax.dynamics.diagnoses.wrapping import waves_of
from srjax.dynamics.identification.task import Task
from srjax.dynamics.one_step import has_knowledge, is_symbolic, loss_of
from srjax.dynamics.recordings.recording import Dataset
from srjax.model.diagnosis import Diagnosis

_TIME_OF_A_REFIT = 0.25  # of `max_time`
_ROUNDS_FOR_WILD, _ROUNDS_FOR_WEIGHTS = 2, 4
_SETTLED = 0.05  # the mean change of the weights, whose mean is 1
_CLEARLY_BETTER = 0.8  # a ratio of errors


class Review:
    """`trial` is the fit that stands. `of_data` holds for any model of these data, and `of_model` for it."""

    def __init__(self, fit: Callable[[Any, Task], Trial], data: Dataset, regressor: Any, task: Task) -> None:
        self._fit, self._data, self._regressor, self._refits = fit, data, regressor, 0
        self._wild, self._loss = set(data.wild), loss_of(regressor)
        self.of_data: list[Diagnosis] = []
        self.of_model: list[Diagnosis] = []
        self.trial = fit(copy.copy(regressor), task)
        self.interrupted = self.trial.interrupted

    def conduct(self) -> None:
        """Ctrl-C ends it, and the last whole fit stands."""
        is_exact = is_symbolic(self._regressor) and self.trial.is_exact
        try:
            if is_symbolic(self._regressor) and not (is_exact or self.interrupted):
                if self._data.fed_back:
                    self._resist_disturbance()
                self._leave_out_wild_samples()
                self._follow_the_loss()
                self.of_model = [] if self.trial.is_exact else self._troubles()
        except KeyboardInterrupt:
            self.interrupted = True
        data, trial = self._data, self.trial
        self.of_data += wild_rows(self._wild, data.output_names + data.input_names, data.count)
        if data.fed_back and not is_exact:  # With nothing left to explain, there is nothing to bias.
            self.of_data.append(feedback([data.input_names[k] for k in data.fed_back]))
        else:
            has_memory = trial.task.widest is not None or bool(trial.task.unseen or trial.task.hidden)
            direct = any(0 in lags for lags in trial.lags.inputs)
            self.of_data += poor_input(
                data.recordings, data.input_names, has_memory=has_memory, has_feedthrough=direct
            )
        self.of_model = trial.diagnoses + self.of_model

    @property
    def _is_free(self) -> bool:
        """Whether the user has left the equations' form to a search on trajectories."""
        return bool(self.trial.outcomes) and not has_knowledge(self._regressor)

    def _refit(self, regressor: Any, task: Task) -> Trial:
        self._refits += 1
        limit, file = regressor.max_time, regressor.checkpoint
        file = file and f"{os.fspath(file)}.refit-{self._refits}"
        settings = {"max_time": limit and limit * _TIME_OF_A_REFIT, "checkpoint": file}
        trial = self._fit(copy.copy(regressor).set_params(**settings), task)
        if trial.interrupted:
            raise KeyboardInterrupt
        trial.regressor.set_params(max_time=limit, checkpoint=regressor.checkpoint)
        return trial

    def _leave_out_wild_samples(self) -> None:
        for _ in range(_ROUNDS_FOR_WILD if self._loss.drops_wild else 0):
            trial = self.trial
            if trial.has_hidden_states or trial.is_exact:
                return
            recordings, wild = without_mispredicted(trial.recordings, trial.ahead, trial.lags)
            if not wild:
                return
            self.trial = self._refit(self._regressor, replace(trial.task, recordings=recordings))
            self._wild |= wild

    def _follow_the_loss(self) -> None:
        for _ in range(_ROUNDS_FOR_WEIGHTS if self._loss.reweights and self.trial.outcomes else 0):
            recordings, residuals = self.trial.task.recordings, np.vstack(self.trial.residuals())
            old = np.vstack([each.emphasis**2 for each in recordings])
            if not np.isfinite(residuals).all():
                return
            new = np.zeros(old.shape)
            for k, present in enumerate(old.T > 0):  # A weight of 0 would make the value count as missing.
                new[present, k] = np.maximum(self._loss.weights(residuals[present, k, None])[:, 0], 1e-12)
            if np.abs(new - old).sum() < _SETTLED * old.sum():
                return
            parts = np.split(new, np.cumsum([len(each) for each in recordings])[:-1])
            weighted = [replace(each, weights=own) for each, own in zip(recordings, parts, strict=True)]
            self.trial = self._refit(self._regressor, replace(self.trial.task, recordings=weighted))

    def _troubles(self) -> list[Diagnosis]:
        """The first cause that is found explains the symptoms that the later checks would report."""
        if found := self._stiffness():
            return found
        if is_chaotic(self.trial):
            return []
        self._offer_waves_of_angles()
        data, has_feedback = self._data, bool(self._data.fed_back)
        if data.onsets is None and (
            found := late_input(self.trial, data.input_names, has_feedback=has_feedback)
        ):
            return found
        if not has_feedback and (found := self._forcing()):
            return found
        self._try_integrators()
        if not has_feedback and self.trial.lags.inputs and drift(self.trial):
            self._resist_disturbance()
        trial = self.trial
        if (found := instability(trial)) or has_feedback:  # Then the plant itself simulates the data poorly.
            return found
        return (
            loses_to_linear(trial) or explains_little(trial) or drift(trial) or integrator.noisy_start(trial)
        )

    def _stiffness(self) -> list[Diagnosis]:
        if (evidence := stiffness_of(self.trial)) is None:
            return []
        if not self.trial.has_hidden_states:
            tried = without_patches(self._refit(self._regressor, replace(self.trial.task, is_stiff=True)))
            self.trial = min(self.trial, tried, key=lambda each: each.free_run.error.mean())
        return [stiffness(evidence, on_derivatives=self.trial.task.is_stiff)]

    def _offer_waves_of_angles(self) -> None:
        """Over many turns in degrees, a search would hardly hit on the one frequency that is right."""
        task = self.trial.task
        if not (any(self._data.turns) and self._is_free and self.trial.leaves_a_pattern):
            return
        if terms := waves_of(self._data.turns, task.lags, task.columns(task.lags), self._regressor):
            regressor = copy.copy(self._regressor).set_params(suggested_terms=terms)
            tried = self._refit(regressor, task)
            if tried.misfit.error.mean() < _CLEARLY_BETTER * self.trial.misfit.error.mean():
                self.trial, self._regressor = tried, regressor

    def _forcing(self) -> list[Diagnosis]:
        if (wave := forcing.wave_in(plain := self.trial)) is None:
            return []
        if plain.task.holds and self._is_free and not plain.task.unseen:
            timed = self._refit(*forcing.with_time(plain, self._regressor, wave))
            self.trial = timed if forcing.needs_time(timed, plain) else plain
        return forcing.forcing(wave, plain, reads_time=self.trial is not plain)

    def _try_integrators(self) -> None:
        outputs = (
            integrator.nearly_integrating(self.trial) if self._is_free and not self.trial.task.unseen else ()
        )
        for regressor, task in (
            integrator.as_integrators(self.trial, self._regressor, outputs) if outputs else ()
        ):
            if integrator.agrees(tried := self._refit(regressor, task), self.trial):
                self.trial, self._regressor = tried, regressor
                return

    def _resist_disturbance(self) -> None:
        plain = self.trial
        if plain.outcomes and not (plain.has_hidden_states or plain.task.template):
            tried = self._refit(self._regressor, replace(plain.task, is_disturbed=True))
            if not is_no_remedy(tried, plain, has_feedback=bool(self._data.fed_back)):
                self.trial = tried
