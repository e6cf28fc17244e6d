"""The forms in which compiled code takes a model with real states."""

from dataclasses import dataclass, field, replace

from jax.tree_util import register_dataclass

from pfk.analysis.tracing.program import Program
from pfk.analysis.tracing.structure import degree

_STATIC = {"static": True}


@dataclass(frozen=True)
class ThreePrograms:
    """A model's three functions as programs, and what their code shows of the model's kind."""

    initial: Program  # (noise) -> x_0
    transition: Program  # (noise, t, x) -> x_t
    log_potential: Program  # (t, x) -> log G_t(x)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one state: () or (d,)."""
        return self.initial.code.shape

    def has_gaussian_noise(self) -> bool:
        """Whether the first state and the moves each take standard normal noise, or none."""
        raise NotImplementedError

    def adds_noise(self) -> bool:
        """Whether the first state and each move are affine in their noise."""
        programs = self.initial, self.transition
        return all(degree(program, state=None, noise=0).noise <= 1 for program in programs)

    def adds_gaussian_noise(self) -> bool:
        """Whether the first state and each move add Gaussian noise whose size ignores the state."""
        if not (self.has_gaussian_noise() and self.adds_noise()):
            return False
        return not degree(self.transition, state=2, noise=0).mixed

    def is_affine(self) -> bool:
        """Whether the states are a Gaussian chain with affine moves."""
        return self.adds_gaussian_noise() and degree(self.transition, state=2, noise=0).state <= 1

    def is_quadratic(self) -> bool:
        """Whether the log potential is a polynomial of degree 2 or less in the state."""
        return degree(self.log_potential, state=1).state <= 2


@register_dataclass
@dataclass(frozen=True)
class ModelPrograms(ThreePrograms):
    """A model's three functions as programs, in a pytree that compiled code can take.

    `initial` and `transition` take standard normals of the given shapes, or a key for a shape of
    None.
    """

    initial_noise: tuple[int, ...] | None = field(metadata=_STATIC)
    transition_noise: tuple[int, ...] | None = field(metadata=_STATIC)
    length: int = field(metadata=_STATIC)

    def has_gaussian_noise(self) -> bool:
        """Whether neither the first state nor the moves take a key."""
        return self.initial_noise is not None and self.transition_noise is not None

    def padded(self) -> "ModelPrograms":
        """Pad the data and set the length to 0, so that nearby lengths share compiled code."""
        programs = {
            n: getattr(self, n).padded() for n in ("initial", "transition", "log_potential")
        }
        return replace(self, **programs, length=0)
