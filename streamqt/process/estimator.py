"""`ProcessEstimator`: takes the shots of gate tomography in any order, and gives the estimates."""

from __future__ import annotations

import copy
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamqt.basis import to_coordinates
from streamqt.checks import real_number
from streamqt.errors import InputError
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.gram import Gram
from streamqt.estimation.mean import assessed
from streamqt.process.channel import check_process_dim
from streamqt.process.data import Data
from streamqt.process.linear import LinearProcess
from streamqt.process.outputs import Output, Tally
from streamqt.process.physical import PhysicalProcess
from streamqt.process.unitary import UnitaryProcess
from streamqt.states import density_matrix

MAX_INPUTS = 4096
MAX_BYTES = 2**30
# Inputs this close in the Hilbert–Schmidt norm are one, as a ket is after single precision.
_SAME = 1e-6


class ProcessEstimator:
    """Gate tomography, from known inputs and their measured outputs.

    dim: d, from 2 to 16.
    preparation_error: the rms share of each input that is not in its stated state. It widens the errors. If
        you know where that share is, give the inputs as density matrices; or measure it, by `add_reference`.
    observables: names for the terms of the error; by default those of the first output's plan.

    It keeps up to 4,096 different inputs and 1 GiB. Repeats are pooled, and take no more room.

    >>> from streamqt import Plan, reconstruct
    >>> from streamqt.process import standard_inputs
    >>> X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    >>> plan, process = Plan([X, Y, Z]), ProcessEstimator(2)
    >>> for ket in standard_inputs(2):
    ...     process.add(ket, reconstruct(plan, 0.96 * plan.signal(X @ ket), sigma=0.01))
    >>> found = process.linear().fidelity(X)
    >>> print(f"{found.value:.3f} ± {found.stderr:.3f}")
    0.970 ± 0.003
    """

    def __init__(
        self, dim: int, *, preparation_error: float = 0.0, observables: Mapping[str, Any] | None = None
    ) -> None:
        self.dim, self.shots, self.observables = check_process_dim(dim), 0, observables
        self.preparation_error = real_number(preparation_error, "preparation_error")
        if not 0 <= self.preparation_error < 1:
            raise InputError(f"preparation_error is a share, from 0 to below 1, got {preparation_error}")
        # Each of these is replaced and never changed, so that a shallow copy is a snapshot.
        self._stated = np.empty((0, self.dim**2))
        self._outputs: dict[tuple[bool, int], Output] = {}
        self._grams: dict[Gram, int] = {}
        self._tally = Tally()
        self._linear: LinearProcess | None = None

    @property
    def inputs(self) -> int:
        """How many different inputs have gone through the gate."""
        return sum(gated for gated, _ in self._outputs)

    @property
    def nbytes(self) -> int:
        """Roughly the most memory that it keeps alive until another input comes."""
        return 8 * self.dim**2 * (2 * self.dim**2 * len(self._grams) + 48 * len(self._outputs))

    def add(self, input_state: Any, output: Any) -> None:
        """One shot: the ket or density matrix that went in, and what was measured of the state that came out.

        output: an Estimator, its Evidence, or a result of `reconstruct`, `refit` or `Tracker.fit`. A list of
            them, such as `reconstruct` returns, are repeats.
        """
        self._add_all(True, input_state, output)

    def add_reference(self, input_state: Any, output: Any) -> None:
        """A shot with no gate. What it shows is then taken as the input, and its noise enters the errors."""
        self._add_all(False, input_state, output)

    def _add_all(self, gated: bool, input_state: Any, outputs: Any) -> None:
        """All of them, or none if one is refused."""
        trial = self.snapshot()
        for output in outputs if isinstance(outputs, list) and outputs else [outputs]:
            trial._add(gated, input_state, output)
        self.__dict__ = trial.__dict__

    def _add(self, gated: bool, input_state: Any, output: Any) -> None:
        try:
            stated = to_coordinates(density_matrix(input_state, self.dim))
        except InputError as error:
            raise InputError(f"the input: {error}") from None
        shot, assessment = assessed(output)
        evidence = shot.evidence
        if evidence.gram.dim != self.dim:
            raise InputError(f"the output has dimension {evidence.gram.dim}, but the process has {self.dim}")
        if assessment.unfitted or not shot.rank:
            self._tally, self._linear = self._tally._replace(left_out=self._tally.left_out + 1), None
            return
        if self._outputs and next(iter(self._outputs.values())).evidence.noise_given != evidence.noise_given:
            raise InputError("cannot mix outputs that came with a sigma and outputs that came without")
        same = np.nonzero(self._stated @ stated > stated @ stated - _SAME)[0]
        if len(same):
            same = same[np.linalg.norm(self._stated[same] - stated, axis=1) < _SAME]
        index = int(same[0]) if len(same) else len(self._stated)
        if index == MAX_INPUTS:
            raise InputError(f"a process takes at most {MAX_INPUTS:,} different inputs: repeat earlier ones")
        earlier = self._outputs.get((gated, index))
        if not earlier and self.nbytes > MAX_BYTES:
            raise InputError(
                f"these {len(self._stated):,} inputs fill the limit of {MAX_BYTES / 2**30:g} GiB, since each "
                "output has its own covariance: repeat earlier ones"
            )
        shot = shot._replace(evidence=self._interned(evidence))
        self._keep((gated, index), earlier.repeated(shot) if earlier else Output.of(shot.evidence))
        if not len(same):
            self._stated = np.concatenate([self._stated, stated[None]])
        self.shots, self._tally, self._linear = self.shots + gated, self._tally.after(shot, assessment), None
        if self.observables is None and (plan := getattr(output, "plan", None)) is not None:
            self.observables = plan.observables

    def _interned(self, evidence: Evidence) -> Evidence:
        """With a Gram matrix that is kept already, if it has an equal one, as from another process."""
        own = evidence.gram
        if own not in self._grams and not evidence.varying:
            for gram in self._grams:
                if (gram.size, gram.rcond) == (own.size, own.rcond) and np.array_equal(
                    gram.matrix, own.matrix
                ):
                    return evidence._replace(gram=gram)
        return evidence

    def _keep(self, key: tuple[bool, int], output: Output) -> None:
        grams = dict(self._grams)
        for gram in output.grams():
            grams[gram] = grams.get(gram, 0) + 1
        for gram in self._outputs[key].grams() if key in self._outputs else ():
            grams[gram] -= 1
            if not grams[gram]:
                del grams[gram]
        self._outputs, self._grams = self._outputs | {key: output}, grams

    def snapshot(self) -> ProcessEstimator:
        """A copy that later shots leave alone, for another thread to solve. It costs nothing."""
        return copy.copy(self)

    def _data(self) -> Data:
        if not (indices := [index for gated, index in self._outputs if gated]):
            left = self._tally.left_out
            why = f"all {left} were empty or could not be fitted" if left else "add some first"
            raise InputError(f"there are no shots through the gate: {why}")
        outputs = [self._outputs[True, index] for index in indices]
        references = {
            k: found for k, index in enumerate(indices) if (found := self._outputs.get((False, index)))
        }
        details = self._tally, self.shots, self.preparation_error, self.observables or {}
        return Data(self._stated[indices], outputs, references, *details)

    def linear(self) -> LinearProcess:
        """The unbiased estimate, whose fidelities and error terms have error bars. Quote these."""
        if self._linear is None:
            self._linear = LinearProcess(self._data())
        return self._linear

    def physical(self, loss: bool = False) -> PhysicalProcess:
        """The completely positive process of least χ². It keeps the trace, or with `loss` may lower it."""
        return PhysicalProcess(self._data(), bool(loss))

    def unitary(self) -> UnitaryProcess:
        """The unitary of least χ², for which `standard_inputs(d, unitary=True)` suffice."""
        return UnitaryProcess(self.linear().data)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Numeric arrays that `from_arrays` restores, but for the observables. Each J is stored once."""
        arrays, numbers, listed = {"inputs": self._stated}, dict[int, int](), []
        for place, (key, output) in enumerate(self._outputs.items()):
            own = output.evidence.to_arrays() | {"steps": output.steps}
            number = numbers.setdefault(id(matrix := own.pop("gram")), len(numbers))
            arrays |= {f"gram_{number}": matrix} | {f"{place}_{name}": array for name, array in own.items()}
            listed.append([*key, number, list(own)])
        text = [self.dim, self.shots, self.preparation_error, self._tally, listed]
        return arrays | {"text": np.frombuffer(json.dumps(text).encode(), np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> ProcessEstimator:
        try:
            dim, shots, error, tally, listed = json.loads(np.asarray(arrays["text"], np.uint8).tobytes())
            process = cls(dim, preparation_error=error)
            process.shots, process._tally = int(shots), Tally(*tally)
            process._stated = np.array(arrays["inputs"], float).reshape(-1, dim * dim)
            for place, (gated, index, number, names) in enumerate(listed):
                own = {name: arrays[f"{place}_{name}"] for name in names} | {"gram": arrays[f"gram_{number}"]}
                evidence = process._interned(Evidence.from_arrays(own))
                steps = np.array(own["steps"], float).reshape(-1, dim * dim)
                process._keep((bool(gated), range(len(process._stated))[index]), Output.of(evidence, steps))
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"the stored process is damaged: {error}") from None
        return process
