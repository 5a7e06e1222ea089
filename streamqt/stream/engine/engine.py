"""Turns input frames into reports and solver jobs. It has no socket, clock or thread.

Final estimates depend only on the calls to `receive`, `finish`, `configure`, `fitted` and `abandon`, which is
what a journal records. `evaluate` and `running_job` may be called at any time, or never.

A shot that has ended waits in `waiting` until it can be concluded, which happens in order, because each may
join the pool of the ones before. Usually that is at once. But a tracked shot needs its fit first, and what is
expensive goes to `schedule` as a task.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamqt.errors import InputError
from streamqt.estimation.goodness.quality import Assessment, Doubt
from streamqt.estimation.gram import Gram
from streamqt.estimation.result import ShotResult, shot_result
from streamqt.estimation.tracked import TrackedShot
from streamqt.estimation.updates.together import finish_together
from streamqt.kernels.dense import separation
from streamqt.plan import Plan
from streamqt.process import ProcessEstimator
from streamqt.stream.engine.channel import Channel, Drift, Epoch, Plans, by_name
from streamqt.stream.engine.evaluation import Evaluation, Snapshot, evaluate
from streamqt.stream.engine.intake import Intake
from streamqt.stream.engine.jobs import Job, Measured, Solved
from streamqt.stream.engine.question import Question
from streamqt.stream.engine.reports import Report, event, fault, made
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.shots import DriftingShot, Shot, Test
from streamqt.stream.engine.tasks import FINALS, PREVIEWS, Skipped, Task, run_now
from streamqt.stream.engine.verdict import Verdict, announcement
from streamqt.stream.wire.messages import Fields, Key

# Above this dimension one factorisation takes a tenth of a second or more.
QUICK_DIM = 24
QUESTION = {"target", "threshold", "precision", "confidence"}
_POOLING = {"dim", "sigma", "sigmas", "mode", "forgetting", "group_by", "gate"}


def distance(rho: np.ndarray, previous: np.ndarray | None) -> float | None:
    return None if previous is None or previous.shape != rho.shape else separation(rho, previous)


def _expensive(shot: Shot) -> bool:
    """Whether evaluating this shot must not hold up the samples. A tracked one has a plan of its own."""
    return shot.dim > QUICK_DIM or type(shot) is DriftingShot


@dataclass(eq=False)
class Ended:
    """A shot that waits for its final estimate, with the question as it was when the shot ended.

    plan: at its fitted settings, if that is known.
    scheduled: its final evaluation is a task.
    """

    shot: Shot
    reason: str
    question: Question
    verdict: Verdict
    fit: TrackedShot | None = None
    plan: Plan | None = None
    scheduled: bool = False

    @property
    def unfitted(self) -> bool:
        return self.fit is None and isinstance(self.shot, DriftingShot)


class Engine:
    """Its caller empties `outbox`, and `jobs` of final solves, whose results it hands to `solved`.

    schedule: takes each task. By default it carries it out at once.
    waiting_bytes: roughly the memory that `waiting` keeps alive.
    """

    def __init__(self, plans: Plans, settings: Settings) -> None:
        self.outbox: list[Report] = []
        self.jobs: list[Job] = []
        self.waiting: deque[Ended] = deque()
        self.announce = self.outbox.append
        self.schedule: Callable[[Task], None] = run_now
        channels = {name: Channel(name, plan) for name, plan in by_name(plans).items()}
        self.intake = Intake(Epoch(0, channels, settings), self.announce, self._ended)
        self.receive, self.finish = self.intake.receive, self.intake.finish
        self.finished = self.waiting_bytes = 0
        self._previewing = self._gathering = False
        self._last_linear: np.ndarray | None = None
        self._last_physical: np.ndarray | None = None
        self._last_gram: object = None

    @property
    def epoch(self) -> Epoch:
        return self.intake.epoch

    def counters(self) -> dict[str, int]:
        return {**self.intake.counters(), "shots_waiting": len(self.waiting), "next_number": self.finished}

    def fault(self, error: BaseException) -> None:
        if not isinstance(error, Skipped):
            self.announce(fault(error))

    def configure(self, plans: Plans, settings: Settings, *, reset: bool = False) -> None:
        """Put settings in force. A new plan, mode, σ or grouping starts a new epoch, as does `reset`."""
        epoch = self.epoch
        changed = set(settings.differences(epoch.settings))
        channels = {name: Channel(name, plan) for name, plan in by_name(plans).items()}
        for name, old in epoch.channels.items():
            if name in channels and channels[name].plan is old.plan and "tracking" not in changed:
                channels[name] = old
        if reset or channels != epoch.channels or changed & _POOLING:
            self.intake.epoch = Epoch(epoch.number + 1, channels, settings)
        elif changed:
            epoch.settings = settings
            for group in epoch.groups.values() if changed & QUESTION else ():
                group.verdict = Verdict()
            for shot in self.intake.open.values() if changed & QUESTION else ():
                if shot.epoch is epoch:
                    shot.own_verdict = Verdict()

    def prepare(self, question: Question) -> None:
        """Have the witnesses designed before a final estimate has to wait for them."""
        if not (question.ready or question.requested or self.waiting):
            question.requested = True
            self.schedule(Task(FINALS, "the design of the bounds", question.prepare, bool, self.fault))

    def _snapshot(self, shot: Shot, question: Question, ended: Ended | None = None) -> Snapshot:
        fit = ended.fit if ended else None
        verdict = (ended.verdict if ended else shot.verdict(question)) if question.settings.asks else None
        parts = (
            shot,
            question,
            ended is not None,
            (lambda: fit.evidence) if fit else shot.estimator.shot_evidence,  # type: ignore[union-attr]
            shot.record,
            shot.group.pool,
            shot.position,
            shot.received,
            (shot.expected() if ended else shot.position) - shot.received + shot.queued,
            shot.clipped,
            shot.test,
            verdict.standing if verdict else None,
            shot.channel.drift,
            fit,
        )
        return made(Snapshot, parts)

    def evaluate(self, opened_before: float = math.inf) -> None:
        """Put out a running linear estimate for each shot that has new samples.

        Expensive ones are tasks, one at a time, and only for shots that are old enough to want one.
        """
        unseen = self.intake.unseen
        for key, shot in [*unseen.items()]:
            expensive, question = _expensive(shot), shot.question
            if expensive and (self._previewing or shot.opened_at > opened_before):
                continue
            del unseen[key]
            if not question.ready:
                self.prepare(question)
            snapshot = self._snapshot(shot, question)
            if expensive:
                self._preview(snapshot.frozen())
            else:
                self._show(shot, question, evaluate(snapshot, shot.linear()))

    def _preview(self, snapshot: Snapshot) -> None:
        shot, question, about = snapshot.shot, snapshot.question, snapshot.shot.fields

        def done(found: Evaluation) -> None:
            self._previewing = False
            if self.intake.open.get(shot.key) is shot and shot.question is question and shot.fields == about:
                self._show(shot, question, found)
                if (drift := shot.channel.drift) and drift is not snapshot.drift:
                    self.drift_measured(shot.channel, drift)
            else:
                self.intake.counts["coalesced"] += 1

        def failed(error: BaseException) -> None:
            self._previewing = False
            self.fault(error)

        self._previewing = True
        if question.settings.asks and question.pure is not None:
            shot.channel.drift_wanted = question.target
        what = f"a running estimate of shot {shot.key[1]}"
        self.schedule(Task(PREVIEWS, what, partial(evaluate, snapshot), done, failed))

    def _show(
        self, shot: Shot, question: Question, found: Evaluation, verdict: Verdict | None = None
    ) -> None:
        linear, fields, answer, test, _ = found
        fields["change"] = distance(linear.rho, self._last_linear)
        self.announce(made(Report, ("linear", fields)))
        if test.misfit and not shot.test.misfit:
            self._misfit(fields, test.assessment)
        if answer is not None:
            settings, verdict = question.settings, verdict or shot.verdict(question)
            words = verdict.evaluated(answer, final=fields["final"])
            if settings.threshold is not None:
                fields["verdict"] = verdict.standing.verdict
            if settings.precision is not None:
                fields["precise"] = verdict.standing.precise
            for word in words:
                self.announce(announcement(word, fields, settings, verdict.standing, test.assessment.fit_p))
        self._last_linear, shot.test, shot.latest = linear.rho, test, (fields, linear)

    def _misfit(self, about: Fields, assessment: Assessment) -> None:
        text = f"shot {about['shot']}: {assessment.texts[0].removeprefix('misfit: ')}"
        fields = {name: about[name] for name in ("source", "shot", "chi2", "dof")}
        self.announce(
            event("misfit", text, fit_p=assessment.fit_p, misfit_size=assessment.misfit_size, **fields)
        )

    def _ended(self, shot: Shot, reason: str) -> None:
        question = shot.question
        self.waiting.append(Ended(shot, reason, question, shot.verdict(question)))
        self.waiting_bytes += shot.nbytes
        self._settle()

    def _leave(self, ended: Ended) -> None:
        self.waiting.remove(ended)
        self.waiting_bytes -= ended.shot.nbytes

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Let the shots that end meanwhile wait, and conclude them together. That changes no result."""
        self._gathering = True
        try:
            yield
            quick = [ended.shot for ended in self.waiting if not (ended.scheduled or _expensive(ended.shot))]
            finish_together(shot.estimator.planned for shot in quick if shot.estimator)
        finally:
            self._gathering = False
            self._settle()

    def _settle(self) -> None:
        """Conclude the waiting shots, as far as nothing has to be waited for."""
        while self.waiting and not self._gathering:
            ended = self.waiting[0]
            if ended.unfitted or ended.scheduled:
                return
            try:
                self._conclude(ended)
            except Exception as error:
                self._lost(ended, error)

    def _conclude(self, ended: Ended) -> None:
        shot, question = ended.shot, ended.question
        snapshot = self._snapshot(shot, question, ended).frozen()
        if question.ready and not _expensive(shot):
            return self._concluded(ended, snapshot, evaluate(snapshot))

        def work() -> Evaluation:
            question.prepare()
            return evaluate(snapshot)

        def done(found: Evaluation) -> None:
            self._concluded(ended, snapshot, found)
            self._settle()

        def failed(error: BaseException) -> None:
            if not isinstance(error, Skipped):
                self._lost(ended, error)
                self._settle()

        ended.scheduled = True
        self.schedule(Task(FINALS, f"the final estimate of shot {shot.key[1]}", work, done, failed))

    def _lost(self, ended: Ended, error: BaseException) -> None:
        if ended in self.waiting:
            self._leave(ended)
        self.announce(fault(error, ended.shot.key))

    def _concluded(self, ended: Ended, snapshot: Snapshot, found: Evaluation) -> None:
        self._leave(ended)
        shot, fit, result, fields = ended.shot, ended.fit, found.result, found.fields
        assert result is not None
        fields["ended"], fields["number"] = ended.reason, self.finished
        self._show(shot, ended.question, found, ended.verdict)
        self.finished += 1
        self.intake.counts["misfits"] += result.assessment.misfit
        untested = [doubt for doubt in result.assessment.doubts if doubt.kind == "untested"]
        if untested and not shot.epoch.untested:
            shot.epoch.untested = True
            self.announce(event("untested", str(untested[0]).removeprefix("untested: "), shot.key))
        evidence, earlier = result.linear.evidence, snapshot.pool.evidence if snapshot.pool else None
        measured = self._measured(shot, snapshot.values(), ended.plan)
        if measured and fit:
            measured = measured._replace(curve=fit.curve)
        bearing = found.answer, ended.verdict, shot.metadata.group(shot.epoch)
        rest = None if measured else snapshot.own(), earlier, self._weight(evidence.gram, ended)
        job = Job(evidence, ended.question, fields, result.assessment, measured, *bearing, *rest)
        self.jobs.append(job._replace(process=self._through_gate(shot, result)))
        shot.group.pool, shot.latest = result.pool, None

    def _through_gate(self, shot: Shot, result: ShotResult) -> ProcessEstimator | None:
        process, prepared = shot.epoch.process, shot.metadata.prepared
        if process is None or prepared is None:
            return None
        if result.pool is not None:
            # Its output is the shot alone, whatever it was pooled with.
            result = shot_result(result.own, result.record._replace(examination=result.examination))
        try:
            process.add(prepared, result)
        except InputError as error:
            self.announce(
                event("rejected", f"shot {shot.key[1]} is left out of the process: {error}", shot.key)
            )
        return process.snapshot()

    def _measured(self, shot: Shot, values: np.ndarray | None, plan: Plan | None = None) -> Measured | None:
        plan, sigma = plan or shot.plan, shot.sigma if shot.sigmas is None else shot.sigmas
        return None if plan is None or values is None else Measured(plan, values, sigma)

    def _weight(self, gram: Gram, ended: Ended) -> int:
        # Complete shots of a plan share their (d², d²) matrices, and all but tracked ones share the plan.
        shared, self._last_gram = gram is self._last_gram, gram
        shot = ended.shot
        matrices = (0 if shared else 3) + 2 * (ended.question.settings.mode == "average")
        return shot.nbytes + 8 * matrices * gram.dim**4 + (32 * shot.length * gram.dim**2 if ended.fit else 0)

    def drift_measured(self, channel: Channel, drift: Drift) -> None:
        """Verdicts that waited for it get another evaluation."""
        channel.drift = drift
        for key, shot in self.intake.open.items():
            if shot.test.held and shot.channel is channel and drift.shapes is not None:
                shot.test, self.intake.unseen[key] = Test(), shot

    def _unfitted(self, key: Key) -> Ended | None:
        return next((ended for ended in self.waiting if ended.shot.key == key and ended.unfitted), None)

    def fitted(self, key: Key, fit: TrackedShot, plan: Plan | None = None) -> None:
        """Take the fit of a waiting shot. `plan`, at its settings, serves drawings and the coming shots."""
        if ended := self._unfitted(key):
            ended.fit, ended.plan, channel = fit, plan, ended.shot.channel
            self.intake.counts["fits_failed" if fit.failure else "fits"] += 1
            if plan is not None and plan is not channel.latest:
                channel.latest, channel.drift = plan, None
            if not fit.failure:
                channel.parameters = {name: value for name, (value, _) in fit.parameters.items()}
            self._settle()

    def abandon(self, key: Key, why: str) -> bool:
        """Give up a shot that waits for its fit. With unknown settings, no estimate could be trusted."""
        if ended := self._unfitted(key):
            self._leave(ended)
            self.intake.counts["fits_skipped"] += 1
            self.announce(
                event("overload", f"{why}, so shot {key[1]} gets no estimate", key, no_estimate=True)
            )
            self._settle()
        return ended is not None

    def running_job(self, opened_before: float) -> Job | None:
        """A physical solve of the most recently active shot that has news and is old enough to want one."""
        ready = [shot for shot in self.intake.open.values() if shot.opened_at <= opened_before]
        if ready:
            self.evaluate(-math.inf)
        ready = [shot for shot in ready if shot.latest and shot.latest[0] is not shot.solved]
        if not ready:
            return None
        shot = max(ready, key=lambda shot: shot.touched)
        assert shot.latest is not None
        fields, linear = shot.latest
        question, shot.solved = shot.question, fields
        if fields.get("target_id") != (
            question.fields.get("target_id") if question.dim == shot.dim else None
        ):
            return None
        doubts = tuple(Doubt(kind, "") for kind in fields["warnings"])
        assessment = replace(shot.test.assessment, doubts=doubts, widening=linear.widening)
        return Job(linear.evidence, question, fields, assessment, self._measured(shot, shot.record()))

    def solved(self, job: Job, solved: Solved) -> Report:
        """Take the result of a job, and return the report to publish. Events to follow it go to `outbox`."""
        fields, assessment = solved.fields, solved.assessment
        fields["change"], self._last_physical = distance(fields["rho"], self._last_physical), fields["rho"]
        if job.final:
            if fields["unphysical"]:
                self.intake.counts["misfits"] += 1
                self._misfit(fields, assessment)
            for word in self.review(job, unphysical=fields["unphysical"]):
                assert job.answer is not None
                self.announce(announcement(word, job.linear, job.settings, job.answer, assessment.fit_p))
            if not fields["converged"]:
                text = f"the physical solve of shot {job.key[1]} did not converge"
                self.announce(event("solver", text, job.key, failed=False))
        return Report("physical", fields)

    def review(self, job: Job, *, unphysical: bool) -> list[str]:
        """Tell the verdict of a final solve. A journal does this from the estimate that it has recorded."""
        verdict, epoch = job.verdict, self.epoch
        if job.answer is None or verdict is None:
            return []
        # A job from before a journal's last checkpoint holds the verdict of an engine that is gone.
        group = epoch.groups.get(job.group) if job.group and job.linear["epoch"] == epoch.number else None
        if (
            group is not None
            and job.settings.accumulates
            and verdict is not group.verdict
            and group.target_id == job.linear.get("target_id")
            and not QUESTION & set(job.settings.differences(epoch.settings))
        ):
            verdict = group.verdict
        return verdict.solved(job.answer, unphysical=unphysical)
