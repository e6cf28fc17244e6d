"""The hull's plan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from pfk.envelopes.hull.build import Built, Outline, build, outline
from pfk.envelopes.hull.rows import by_rows
from pfk.envelopes.hull.tangents import by_tangents
from pfk.envelopes.rejection import EVIDENCE_BATCH, EnvelopePlan, Verdict
from pfk.plan import Status
from pfk.randomness.streams import Label
from pfk.runtime import backend, devices
from pfk.runtime.arrays import Number
from pfk.runtime.generic import namespace
from pfk.tracing.exposed import Exposed

_STATIC = {"static": True}
_EVIDENCE_STEPS = 50_000  # of all the proposals for Z, unless that gives too few or too many
_FEWEST_FOR_EVIDENCE = 64
_MOST_FOR_EVIDENCE = 2048
_LANES = 128  # proposals in a call, on a CPU
_GOOD_ACCEPTANCE = 0.02  # an acceptance beside which no other method is worth a look
_STEP_COST = 1.0  # of one step of a proposal, in particle steps of plain scalar code


@backend.host_jit("staged quick")
def _ratios_by_rows(model: Exposed, built: Built, labels: Label) -> Verdict:
    """The chances of some proposals."""
    return by_rows(model, built, labels)[0]


@register_dataclass
@dataclass(frozen=True, repr=False)
class HullPlan(EnvelopePlan):
    """An envelope of tangents. Only its proposals by rows know their chances."""

    kind: ClassVar[str] = "hull"
    fewest_together: ClassVar[int] = 8
    model: Exposed
    built: Built
    acceptance: Number
    status: Number  # () of the set-up
    steps: int = field(metadata=_STATIC)  # P
    by_rows: bool = field(metadata=_STATIC)

    @property
    def log_unit(self) -> Number:  # type: ignore[override]
        """The log of the envelope's mass."""
        return self.built.log_mass

    @property
    def length(self) -> int:
        """P, the number of times."""
        return self.steps

    @property
    def mode(self) -> str:
        """As `EnvelopePlan.mode`. The older code generator makes a slow loop of a scatter."""
        return f"staged {backend.fastest_mode(op.name for op in self.model.log_potential.code.ops)}"

    def effort(self, draws: int) -> float:
        """As `Plan.effort`."""
        return 0.0 if self.acceptance > _GOOD_ACCEPTANCE else float(_STEP_COST * draws * self.cost)

    def fault(self) -> Number:
        """As `Plan.fault`."""
        return self.status

    def shared(self) -> Self:
        """As `EnvelopePlan.shared`."""
        return replace(self, steps=self.model.size)

    def aligned(self, plans: Sequence[Self]) -> Self:
        """With as many knots as the largest of the plans, and by rows if any is."""
        count = max(plan.built.hulls.knot.shape[1] for plan in plans)
        built = self.built
        if count > built.hulls.knot.shape[1]:
            with jax.enable_x64(True):
                built = jax.device_get(
                    compiled_build(self.model, compiled_outline(self.model), count)
                )
        return replace(self, built=built, by_rows=any(plan.by_rows for plan in plans))

    def footprint(self) -> int:
        """A path, and what goes with it."""
        return self.model.size * (4 if self.by_rows else 1) + 8 * self.built.hulls.knot.shape[-1]

    def _lanes(self, wanted: float = math.inf) -> int:
        """On a CPU, few enough for the cache, and enough to repay each operation."""
        return _LANES if backend.on_cpu() else super()._lanes(wanted)

    def propose(self, labels: Label) -> tuple[Verdict, Array]:
        """As `EnvelopePlan.propose`."""
        verdict, paths = (by_rows if self.by_rows else by_tangents)(self.model, self.built, labels)
        return verdict, paths[:, : self.steps]

    def evidence_count(self) -> int:
        """The chance hardly varies, so a few dozen give Z well."""
        count = np.clip(_EVIDENCE_STEPS // self.steps, _FEWEST_FOR_EVIDENCE, _MOST_FOR_EVIDENCE)
        return int(count - count % EVIDENCE_BATCH)

    def evidence_ratios(self, labels: Label) -> Verdict:
        """As `EnvelopePlan.evidence_ratios`. So few proposals are work for a CPU."""
        with devices.on_host():
            return jax.device_get(_ratios_by_rows(self.model, self.built, labels))


compiled_outline = backend.host_jit()(outline)
compiled_build = backend.host_jit("staged quick", static_argnums=2)(build)


def status_of(built: Built, is_proved: Array) -> Number:
    """Of a set-up."""
    xp = namespace(built.log_mass)
    findings = [
        xp.isnan(built.moves.sd + built.moves.drift).any(),
        ~is_proved,
        ~xp.isfinite(built.log_mass),
        ~built.is_precise,
    ]
    codes = [Status.NAN, Status.NOT_CONCAVE, Status.NAN, Status.IMPRECISE]
    return xp.select(findings, list(map(int, codes)), int(Status.OK))


def traced_plan(model: Exposed, shape: Outline, length: int, count: int) -> HullPlan:
    """Pure, with so many knots. It goes by rows, which serve any scales."""
    built = build(model, shape, count)
    acceptance = jnp.exp(-shape.loss / count**2)
    return HullPlan(model, built, acceptance, status_of(built, shape.is_proved), length, True)
