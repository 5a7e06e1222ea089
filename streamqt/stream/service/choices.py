"""From what a user asks for, on the command line or as keywords, to a service's first settings."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from streamqt.array_files import load_amplitudes
from streamqt.checks import as_array, hermitian
from streamqt.errors import InputError
from streamqt.process.channel import checked_gate
from streamqt.states import density_matrix, is_state_file, load_state
from streamqt.stream.engine.channel import Plans, by_name
from streamqt.stream.engine.settings import Settings, plan_observable
from streamqt.stream.wire import limits
from streamqt.tags import checked_name


def chosen_settings(
    plans: Plans,
    dashes: str,
    *,
    dim: int | None,
    target: Any,
    gate: Any,
    forgetting: float | None,
    watch: Mapping[str, Any] | Iterable[str],
    **plain: Any,
) -> Settings:
    """`dashes` goes before an option's name in an error. `plain` are the settings that need no reading."""
    if isinstance(plans, Mapping):
        if not 0 < len(plans) <= limits.PLANS:
            raise InputError(f"a service takes 1 to {limits.PLANS} plans, got {len(plans)}")
        for each in plans:
            checked_name(each, "a plan's name")
    # Names of states and of observables are the first plan's.
    plan, *others = by_name(plans).values()
    if plan is not None and dim not in (None, plan.dim):
        raise InputError(f"{dashes}dim is {dim}, but the plan has dimension {plan.dim}")
    if forgetting is not None and plain.get("mode") != "forget":
        raise InputError(f"{dashes}forgetting goes only with {dashes}mode forget")
    dim, name = dim if plan is None else plan.dim, None
    if gate is not None:
        gate = as_array(load_amplitudes(str(gate)) if isinstance(gate, str | Path) else gate, "the gate")
        gate = checked_gate(gate, dim := dim or max((*gate.shape, 2)))
    if isinstance(target, str | Path):
        if dim is None and not is_state_file(target):
            raise InputError(f"the target {target!r} needs a dimension: give a plan, {dashes}dim or a file")
        name = Path(target).name.encode(errors="replace").decode()
        target = load_state(target, dim, None if plan is None else plan.labels)
    elif target is not None:
        target = density_matrix(target, dim)
    if not isinstance(watch, Mapping):
        watch = dict.fromkeys([watch] if isinstance(watch, str) else watch)
    return Settings(
        dim=dim if all(other and other.dim == dim for other in others) else None,
        gate=gate,
        target=target,
        target_name=name,
        forgetting=0.9 if forgetting is None else forgetting,
        watch={
            key: plan_observable(plan, key) if item is None else hermitian(item, f"the observable {key!r}")
            for key, item in watch.items()
        },
        **plain,
    )
