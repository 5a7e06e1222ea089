"""Turns input frames into reports and solver jobs. It has no socket, clock or thread.

Final estimates depend only on the calls to `receive`, `finish`, `configure`, `fitted` and `abandon`, which is
what a journal records. `look` and `running_job` may be called at any time, or never.

A shot that has ended waits in `waiting` until it can be concluded, which happens in order, because each may
join the pool of the ones before. Usually that is at once. But a tracked shot needs its fit first. And a
caller that sets `offloads` is given whatever else is slow as a `Sight`, to `appraise` elsewhere and `accept`.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from streamqt.estimation.goodness.quality import Assessment, Doubt
from streamqt.estimation.gram import Gram
from streamqt.estimation.updates.together import finish_together
from streamqt.kernels.dense import separation
from streamqt.plan import Plan
from streamqt.stream.engine import routine
from streamqt.stream.engine import verdict as verdicts
from streamqt.stream.engine.aim import Aim
from streamqt.stream.engine.epoch import Epoch, Tuning
from streamqt.stream.engine.intake import Intake, fault
from streamqt.stream.engine.jobs import Job, Measured
from streamqt.stream.engine.looks import Appraisal, Fit, Sight, appraise
from streamqt.stream.engine.reports import Ending, Event, LinearReport, Load, PhysicalReport, Report, Status
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.shots import DriftingShot, Shot, Test
from streamqt.stream.engine.verdict import Verdict
from streamqt.stream.wire.messages import Key

# Above this dimension one factorisation takes a tenth of a second or more.
QUICK_DIM = 24
_QUESTION = {"target", "threshold", "precision", "confidence"}


def distance(rho: np.ndarray, previous: np.ndarray | None) -> float | None:
    return None if previous is None or previous.shape != rho.shape else separation(rho, previous)


@dataclass(eq=False)
class Ended:
    """A shot that waits for its final estimate, with the question as it was when the shot ended.

    plan: at its fitted settings, if that is known.
    """

    shot: Shot
    reason: str
    aim: Aim
    verdict: Verdict
    fit: Fit | None = None
    plan: Plan | None = None

    @property
    def unfitted(self) -> bool:
        return self.fit is None and isinstance(self.shot, DriftingShot)


class Engine:
    """Its caller empties `outbox`, and `jobs` of final solves, whose results it hands to `solved`.

    parameters: the settings of the last shot that could be fitted.
    """

    def __init__(self, plan: Plan | None, settings: Settings) -> None:
        self.outbox: list[Report] = []
        self.jobs: list[Job] = []
        self.waiting: deque[Ended] = deque()
        self.announce = self.outbox.append
        self.intake = Intake(Epoch(0, Aim(plan, settings)), self.announce, self._ended)
        self.receive, self.finish = self.intake.receive, self.intake.finish
        self.offloads = False
        self.finished = 0
        self.parameters: dict[str, float] = {}
        self._last_linear: np.ndarray | None = None
        self._last_physical: np.ndarray | None = None
        self._last_gram: object = None

    @property
    def epoch(self) -> Epoch:
        return self.intake.epoch

    def counters(self) -> dict[str, int]:
        return {**self.intake.counters(), "shots_waiting": len(self.waiting), "next_number": self.finished}

    def status(self, load: Load | None = None) -> Status:
        epoch = self.epoch
        return Status(
            self.counters(), epoch.settings, epoch.plan, self.intake.dim, epoch.number, load or Load()
        )

    def configure(self, plan: Plan | None, settings: Settings, *, reset: bool = False) -> None:
        """Put settings in force. A new plan, mode or σ starts a new epoch, as does `reset`."""
        epoch = self.epoch
        changed = set(settings.differences(epoch.settings))
        same_model = plan is epoch.plan and "tracking" not in changed
        aim = epoch.aim if same_model and not changed else Aim(plan, settings)
        if not same_model:
            self.parameters = {}
        if reset or not same_model or changed & {"dim", "sigma", "mode", "forgetting"}:
            self.intake.epoch = Epoch(epoch.number + 1, aim, epoch.tuning if same_model else None)
            return
        epoch.aim = aim
        if changed & _QUESTION:
            epoch.verdict = Verdict()
            for shot in self.intake.open.values():
                if shot.epoch is epoch:
                    shot.own_verdict = Verdict()

    def _slow(self, shot: Shot) -> bool:
        """Whether a look at this shot must not hold up the samples. A tracked one has a plan of its own."""
        assert shot.estimator is not None
        return self.offloads and (shot.estimator.dim > QUICK_DIM or type(shot) is DriftingShot)

    def _sight(self, shot: Shot, ended: Ended | None = None) -> Sight:
        assert shot.estimator is not None
        epoch, fit = shot.epoch, ended.fit if ended else None
        aim = ended.aim if ended else epoch.aim
        if not (aim.ready or self.offloads):
            aim.prepare()
        return Sight(
            shot,
            aim,
            ended is not None,
            fit.evidence if fit else shot.estimator.shot_evidence,
            shot.record,
            epoch.prior,
            epoch.taint,
            epoch.shots + 1,
            shot.position,
            shot.received,
            (shot.expected() if ended else shot.position) - shot.received + shot.queued,
            shot.clipped,
            shot.test,
            shot.verdict.standing if aim.settings.asks else None,
            epoch.tuning,
            fit,
        )

    def look(self) -> None:
        """Put out a running linear estimate for each shot that has new samples, unless that is slow."""
        unseen = self.intake.unseen
        for key, shot in list(unseen.items()):
            if not self._slow(shot):
                del unseen[key]
                self._look_at(shot)

    def _look_at(self, shot: Shot) -> None:
        aim = shot.epoch.aim
        sketch = routine.sketch_of(shot, aim)
        if sketch and (repeated := routine.repeat(shot, aim, sketch)):
            figures, overlap, answer = repeated
            fidelity = aim.fidelity(figures.rho) if overlap is None else overlap.value
            found = Appraisal(None, figures, fidelity, overlap, None, answer, shot.test)
        else:
            found = appraise(self._sight(shot), linear := shot.linear())
            if sketch:
                routine.remember(aim, sketch, linear, found.figures)
        self._show(shot, aim, found, shot.verdict)

    def slow_look(self, opened_before: float) -> Sight | None:
        """The next running look that `look` has left, at a shot that is old enough to want one."""
        for key, shot in self.intake.unseen.items():
            if self._slow(shot) and shot.opened_at <= opened_before:
                del self.intake.unseen[key]
                return self._sight(shot).frozen()
        return None

    def slow_conclusion(self) -> Sight | None:
        """The final look at the first waiting shot, if it has what it needs."""
        ended = self.waiting[0] if self.waiting else None
        if ended is None or ended.unfitted or not ended.aim.ready:
            return None
        return self._sight(ended.shot, ended).frozen()

    def accept(self, sight: Sight, appraisal: Appraisal | Exception) -> None:
        """Take the outcome of a slow look, unless events have overtaken it."""
        shot = sight.shot
        if sight.final:
            if self.waiting and self.waiting[0].shot is shot:
                self._conclude(sight, appraisal)
                self._settle()
        elif isinstance(appraisal, Exception):
            self.announce(fault(appraisal))
        elif self.intake.open.get(shot.key) is shot and sight.aim is shot.epoch.aim:
            self._show(shot, sight.aim, appraisal, shot.verdict)
        else:
            self.intake.counts["coalesced"] += 1

    def _show(
        self, shot: Shot, aim: Aim, found: Appraisal, verdict: Verdict, ending: Ending | None = None
    ) -> LinearReport:
        settings, figures, assessment = aim.settings, found.figures, found.test.assessment
        words = () if found.answer is None else verdict.looked(found.answer, final=figures.final)
        report = LinearReport(
            figures,
            distance(figures.rho, self._last_linear),
            None if settings.threshold is None else verdict.standing.verdict,
            None if settings.precision is None else verdict.standing.precise,
            found.fidelity,
            found.overlap,
            found.observables,
            assessment if ending else None,
            settings.tracking and not ending,
            found.purity,
            ending,
        )
        self.announce(report)
        if found.test.misfit and not shot.test.misfit:
            self._misfit(report, assessment, figures.chi2, figures.dof)
        for word in words:
            self.announce(verdicts.event(word, report, settings, verdict.standing, assessment.fit_p))
        self._last_linear, shot.test, shot.latest = figures.rho, found.test, (report, found.linear)
        return report

    def _misfit(self, about: LinearReport, assessment: Assessment, chi2: float, dof: float) -> None:
        source, shot = about.figures.source, about.figures.shot
        text = f"shot {shot}: {assessment.texts[0].removeprefix('misfit: ')}"
        fit_p, size = assessment.fit_p, assessment.misfit_size
        self.announce(Event("misfit", text, source, shot, fit_p=fit_p, chi2=chi2, dof=dof, misfit_size=size))

    def _ended(self, shot: Shot, reason: str) -> None:
        self.waiting.append(Ended(shot, reason, shot.epoch.aim, shot.verdict))
        self._settle()

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Let the shots that end meanwhile wait, and conclude them together. That changes no result."""
        self.intake.gathering = True
        try:
            yield
            finish_together(ended.shot.planned for ended in self.waiting if not self._slow(ended.shot))
        finally:
            self.intake.gathering = False
            self._settle()

    def _settle(self) -> None:
        """Conclude the waiting shots, as far as that is quick."""
        while self.waiting and not self.intake.gathering:
            ended = self.waiting[0]
            if ended.unfitted or self._slow(ended.shot) or (self.offloads and not ended.aim.ready):
                return
            sight = self._sight(ended.shot, ended)
            try:
                sight = sight.frozen()
                found: Appraisal | Exception = appraise(sight)
            except Exception as error:
                found = error
            self._conclude(sight, found)

    def _conclude(self, sight: Sight, found: Appraisal | Exception) -> None:
        ended, shot = self.waiting.popleft(), sight.shot
        if isinstance(found, Exception):
            return self.announce(fault(found, shot.key))
        assert found.stderr is not None and found.linear is not None
        fit, epoch, assessment = ended.fit.shot if ended.fit else None, shot.epoch, found.test.assessment
        ending = Ending(
            ended.reason,
            self.finished,
            found.stderr,
            found.gain,
            fit.parameters if fit else None,
            fit.pinned if fit else (),
        )
        report = self._show(shot, sight.aim, found, ended.verdict, ending)
        self.finished += 1
        self.intake.counts["misfits"] += assessment.misfit
        untested = [doubt for doubt in assessment.doubts if doubt.kind == "untested"]
        if untested and not epoch.untested:
            epoch.untested = True
            self.announce(Event("untested", str(untested[0]).removeprefix("untested: "), *shot.key))
        measured = self._measured(shot, sight.values(), ended.plan, fit.curve if fit else None)
        evidence, own = found.linear.evidence, None if measured else sight.own()
        nbytes = self._weight(evidence.gram, shot, bool(measured) and ended.aim.settings.tracking)
        outcome = report, assessment, found.answer, ended.verdict
        self.jobs.append(Job(evidence, ended.aim, *outcome, measured, own, sight.earlier, nbytes))
        if not (fit and fit.failure):
            epoch.absorb(evidence, assessment.harm)

    def _measured(
        self, shot: Shot, values: np.ndarray | None, plan: Plan | None = None, curve: np.ndarray | None = None
    ) -> Measured | None:
        plan, sigma = plan or shot.plan, shot.sigma if shot.sigmas is None else shot.sigmas
        return None if plan is None or values is None else Measured(plan, values, sigma, curve)

    def _weight(self, gram: Gram, shot: Shot, own_plan: bool) -> int:
        # Complete shots of a plan share their (d², d²) matrices, and all but tracked ones share the plan.
        shared, self._last_gram = gram is self._last_gram, gram
        return (
            shot.nbytes
            + (0 if shared else 24 * gram.dim**4)
            + (16 * shot.length * gram.dim**2 if own_plan else 0)
        )

    def retune(self, tuning: Tuning) -> None:
        """Take the tracker's latest settings. Verdicts that waited for the drift get another look."""
        self.epoch.tuning = tuning
        for key, shot in self.intake.open.items():
            if shot.test.held and tuning.shapes is not None:
                shot.test, self.intake.unseen[key] = Test(), shot

    def _waiting(self, key: Key) -> Ended | None:
        return next((ended for ended in self.waiting if ended.shot.key == key and ended.unfitted), None)

    def fitted(self, key: Key, fit: Fit, plan: Plan | None = None) -> None:
        """Take the fit of a waiting shot. `plan`, at its settings, serves only what is drawn of it."""
        if ended := self._waiting(key):
            ended.fit, ended.plan = fit, plan
            self.intake.counts["fits_failed" if fit.shot.failure else "fits"] += 1
            if not fit.shot.failure and ended.aim.plan is self.epoch.plan:
                self.parameters = {name: value for name, (value, _) in fit.shot.parameters.items()}
            self._settle()

    def abandon(self, key: Key, why: str) -> bool:
        """Give up a shot that waits for its fit. With unknown settings, no estimate could be trusted."""
        if ended := self._waiting(key):
            self.waiting.remove(ended)
            self.intake.counts["fits_skipped"] += 1
            self.announce(
                Event("overload", f"{why}, so shot {key[1]} gets no estimate", *key, no_estimate=True)
            )
            self._settle()
        return ended is not None

    def running_job(self, opened_before: float) -> Job | None:
        """A physical solve of the most recently active shot that has news and is old enough to want one."""
        ready = [shot for shot in self.intake.open.values() if shot.opened_at <= opened_before]
        if ready:
            self.look()
        ready = [shot for shot in ready if shot.latest and shot.latest[0] is not shot.solved]
        if not ready:
            return None
        shot = max(ready, key=lambda shot: shot.touched)
        assert shot.latest is not None
        shot.solved, linear = shot.latest
        assessment = replace(
            shot.test.assessment, doubts=tuple(Doubt(kind, "") for kind in shot.solved.figures.warnings)
        )
        measured = self._measured(shot, shot.record())
        evidence = (linear or shot.linear()).evidence
        return Job(evidence, shot.epoch.aim, shot.solved, assessment, None, shot.verdict, measured)

    def solved(self, job: Job, physical: PhysicalReport) -> PhysicalReport:
        """Take the result of a job, and return the report to publish. Events to follow it go to `outbox`."""
        physical = physical._replace(change=distance(physical.rho, self._last_physical))
        self._last_physical = physical.rho
        if not job.final:
            return physical
        if physical.unphysical:
            self.intake.counts["misfits"] += 1
            self._misfit(job.linear, physical.assessment, physical.chi2, physical.dof)
        for word in self.review(job, unphysical=physical.unphysical):
            assert job.answer is not None
            self.announce(
                verdicts.event(word, job.linear, job.settings, job.answer, physical.assessment.fit_p)
            )
        if not physical.converged:
            source, shot = job.linear.figures[:2]
            text = f"the physical solve of shot {shot} did not converge"
            self.announce(Event("solver", text, source, shot, failed=False))
        return physical

    def review(self, job: Job, *, unphysical: bool) -> list[str]:
        """Tell the verdict of a final solve. A journal does this from the estimate that it has recorded."""
        if job.answer is None:
            return []
        verdict, epoch = job.verdict, self.epoch
        # A job from before a journal's last checkpoint holds the verdict of an engine that is gone.
        ours = job.settings.mode == "accumulate" and job.linear.figures.epoch == epoch.number
        if (
            ours
            and verdict is not epoch.verdict
            and not _QUESTION & set(job.settings.differences(epoch.settings))
        ):
            verdict = epoch.verdict
        return verdict.solved(job.answer, unphysical=unphysical)
