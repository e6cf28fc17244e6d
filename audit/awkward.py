"""The twists that make ordinary data awkward. Each acts on a `Recipe`, before data are drawn."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass
class Recipe:
    """How a series of P times is to depart from its model."""

    push: np.ndarray  # (P,) added to the signal, in the law's own unit
    forced: dict[int, float]  # values that replace the observations at some times
    repeated: slice  # the times at which the series sticks to one value
    noise: float = 1.0  # multiplies one of the model's deviations


def _stretch(generator: np.random.Generator, recipe: Recipe) -> range:
    """A few times in a row, which are often the first or the last."""
    length = len(recipe.push)
    size = generator.integers(1, length // 4)
    inner = generator.integers(length - size, size=2)
    start = generator.choice(np.append([0, length - size], inner))
    return range(start, start + size)


def level_shift(generator: np.random.Generator, recipe: Recipe) -> None:
    """Move the signal for good."""
    start = generator.integers(2, len(recipe.push) - 2)
    recipe.push[start:] += generator.choice([-1, 1]) * generator.uniform(0.5, 2)


def outlier(generator: np.random.Generator, recipe: Recipe) -> None:
    """Move the signal far, at one time."""
    t = _stretch(generator, recipe)[-1]
    recipe.push[t] += generator.choice([-1, 1]) * generator.uniform(2, 5)


def gaps(generator: np.random.Generator, recipe: Recipe) -> None:
    """Leave out a stretch of observations, and two more."""
    times = [*_stretch(generator, recipe), *generator.integers(len(recipe.push), size=2)]
    recipe.forced |= dict.fromkeys(times, np.nan)


def zeros(generator: np.random.Generator, recipe: Recipe) -> None:
    """Make a stretch of observations exactly 0."""
    recipe.forced |= dict.fromkeys(_stretch(generator, recipe), 0.0)


def ties(generator: np.random.Generator, recipe: Recipe) -> None:
    """Repeat one observation, as a stuck sensor does. That lines up the kinks of a density."""
    times = _stretch(generator, recipe)
    recipe.repeated = slice(times.start, times.stop + 1)


def tiny_noise(generator: np.random.Generator, recipe: Recipe) -> None:
    """Divide a deviation by 10 to 1,000."""
    recipe.noise *= 10 ** -generator.triangular(1, 1, 3)


def huge_noise(generator: np.random.Generator, recipe: Recipe) -> None:
    """Multiply a deviation by 3 to 100."""
    recipe.noise *= 10 ** generator.triangular(0.5, 0.5, 2)


# Each twist with its chance. They are chosen independently, so about one case in ten has none.
TWISTS: dict[Callable[[np.random.Generator, Recipe], None], float] = {
    level_shift: 0.4,
    outlier: 0.35,
    gaps: 0.35,
    zeros: 0.15,
    ties: 0.1,
    tiny_noise: 0.25,
    huge_noise: 0.12,
}


def draw_recipe(generator: np.random.Generator, length: int) -> tuple[Recipe, list[str]]:
    """Choose some twists. Returns their joint recipe and their names."""
    recipe = Recipe(np.zeros(length), {}, slice(0))
    chosen = [twist for twist, chance in TWISTS.items() if generator.random() < chance]
    for twist in chosen:
        twist(generator, recipe)
    return recipe, [twist.__name__.replace("_", " ") for twist in chosen]


def spoil(y: np.ndarray, recipe: Recipe) -> None:
    """Write the recipe's ties, zeros and gaps into simulated data."""
    y[recipe.repeated] = y[recipe.repeated][:1]
    y[list(recipe.forced)] = list(recipe.forced.values())
