"""State-space models."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from pfk.errors import InputError
from pfk.model import Emission, FeynmanKac, LinearGaussian
from pfk.models.families import Binomial, Family, Poisson, Volatility, refuse_future
from pfk.models.observations import as_values, observed
from pfk.runtime.arrays import Times
from pfk.runtime.checks import as_array, as_choice, as_count, as_number, as_positive
from pfk.runtime.elementary import log_student_constant
from pfk.series.alignment import index_of

_LOG_TWO_PI = math.log(2 * math.pi)


class _Steady(NamedTuple):
    """An emission that is the same at all times."""

    simulate: Callable[[np.random.Generator, np.ndarray], np.ndarray]

    def ahead(self, steps: int, **future: object) -> Self:
        refuse_future(future)
        return self


def _deviations(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    sd = as_array(name, value)
    if sd.shape not in ((), shape) or not (np.isfinite(sd) & (sd > 0)).all():
        raise InputError(
            f"{name} must be a standard deviation greater than 0, or one for each component of "
            f"the state; got {value!r}."
        )
    return sd


def _parts(
    y: np.ndarray,
    mean: Callable[[Array, Array], Array],
    sd: ArrayLike | Callable[[Array, Array], Array],
    log_likelihood: Callable[[Array, Array], Array],
    initial_mean: ArrayLike,
    initial_sd: ArrayLike,
    noise: Callable[[Array, tuple[int, ...]], Array] = jax.random.normal,
) -> dict[str, Any]:
    """The fields of a model. A time is missing if all of its observation is."""
    start = as_array("initial_mean", initial_mean)
    if not start.ndim:  # the deviations may say that the state is a vector
        given = [
            as_array(n, v) for n, v in (("initial_sd", initial_sd), ("sd", sd)) if not callable(v)
        ]
        start = np.broadcast_to(start, max((v.shape for v in given if v.ndim == 1), default=()))
    if start.ndim > 1 or not np.isfinite(start).all():
        raise InputError(f"initial_mean must be a finite number or vector; got {initial_mean!r}.")
    start_sd = _deviations("initial_sd", initial_sd, start.shape)
    fixed_sd = np.ones(()) if callable(sd) else _deviations("sd", sd, start.shape)
    missing = np.isnan(y).reshape(len(y), -1).all(axis=1)
    filled = y.copy()
    filled[missing] = 1.0 if missing.all() else y[~missing][0]  # any value that is valid

    def transition(key: Array, t: Array, x: Array) -> Array:
        scale = sd(t, x) if callable(sd) else fixed_sd
        return mean(t, x) + scale * noise(key, start.shape)

    def log_potential(t: Array, x: Array) -> Array:
        return jnp.where(jnp.asarray(missing)[t], 0.0, log_likelihood(x, jnp.asarray(filled)[t]))

    return {
        "length": len(y),
        "initial": lambda key: start + start_sd * jax.random.normal(key, start.shape),
        "transition": transition,
        "log_potential": log_potential,
    }


def state_space(
    y: ArrayLike,
    *,
    mean: Callable[[Array, Array], Array],
    sd: ArrayLike | Callable[[Array, Array], Array],
    log_likelihood: Callable[[Array, Array], Array],
    initial_mean: ArrayLike,
    initial_sd: ArrayLike,
    noise: str = "normal",
    df: float | None = None,
    observe: Callable[[Array, Array, Array], Array] | None = None,
) -> FeynmanKac:
    """x_t = mean(t, x_{t-1}) + sd * noise, observed through `log_likelihood(x, y_t)`.

    `y` is (P,) or (P, k). NaN, masked values and pandas NA are missing observations; a row
    that is only partly missing reaches `log_likelihood` with its NaN. The state has the shape
    of `initial_mean`, () or (d,). `sd` is a number, a vector, or a function `sd(t, x)`.
    `noise` is "normal", "t" with `df` degrees of freedom, "cauchy", "laplace" or "logistic", and
    `sd` is then its scale. The first state is normal. `observe(key, t, x)` simulates an
    observation, for predictions.

    >>> state_space(
    ...     [0.2, float("nan"), 0.5], mean=lambda t, x: 0.9 * jnp.tanh(x), sd=0.3,
    ...     log_likelihood=lambda x, y: -jnp.abs(y - x), initial_mean=0, initial_sd=1,
    ... ).length
    3
    """
    for name, function in (("mean", mean), ("log_likelihood", log_likelihood)):
        if not callable(function):
            raise InputError(f"{name} must be a function of two arguments; got {function!r}.")
    values = as_values(y, scalar=False)
    law = getattr(
        jax.random, as_choice("noise", noise, ("normal", "t", "cauchy", "laplace", "logistic"))
    )
    if (df is None) == (noise == "t"):
        raise InputError("Give df with noise='t', and with no other noise.")
    shape = () if df is None else (as_positive("df", df),)
    parts = _parts(
        values,
        mean,
        sd,
        log_likelihood,
        initial_mean,
        initial_sd,
        lambda key, size: law(key, *shape, size),
    )
    return FeynmanKac(**parts, times=index_of(y), observe=observe)


def linear_gaussian(
    y: ArrayLike,
    *,
    a: float,
    b: float,
    c: float,
    initial_mean: float = 0.0,
    initial_sd: float = 1.0,
) -> LinearGaussian:
    """x_t = a x_{t-1} + b noise, and y_t = x_t + c noise. b and c are standard deviations.

    >>> linear_gaussian([1120, 1160, 963], a=1, b=38.33, c=122.88, initial_mean=1100).length
    3
    """
    series = observed(y)
    values, times = series.values, series.times
    a, b, c = as_number("a", a), as_positive("b", b), as_positive("c", c)
    start, start_sd = as_number("initial_mean", initial_mean), as_positive("initial_sd", initial_sd)

    def log_likelihood(x: Array, y: Array) -> Array:
        return -0.5 * ((y - x) / c) ** 2 - (math.log(c) + _LOG_TWO_PI / 2)

    parts = _parts(values, lambda t, x: a * x, b, log_likelihood, start, start_sd)
    parts["emission"] = _Steady(lambda generator, x: generator.normal(x, c))
    return LinearGaussian(
        **parts, times=times, y=values, a=a, b=b, c=c, initial_mean=start, initial_sd=start_sd
    )


def _autoregressive(
    columns: list[np.ndarray],
    times: Times,
    log_likelihood: Callable[..., Array],
    emission: Emission | _Steady,
    mu: float,
    rho: float,
    sigma: float,
    shock: Callable[[Array, Array], tuple[Array, Array]] | None = None,
) -> FeynmanKac:
    """A stationary AR(1) state. The likelihood gets one value from each column of data.

    `shock(t, x)` gives the mean and the deviation of the noise, if they are not 0 and 1.
    """
    mu, rho, sigma = as_number("mu", mu), as_number("rho", rho), as_positive("sigma", sigma)
    if abs(rho) >= 1:
        raise InputError(
            f"rho must lie strictly between -1 and 1, for a stationary start; got {rho}. "
            "For a random walk, use pfk.models.state_space."
        )
    data = np.stack(columns, axis=1)
    data[np.isnan(data).any(axis=1)] = np.nan
    parts = _parts(
        data,
        lambda t, x: (
            mu * (1 - rho) + rho * x + sigma * shock(t, x)[0] if shock else mu * (1 - rho) + rho * x
        ),
        (lambda t, x: sigma * shock(t, x)[1]) if shock else sigma,
        lambda x, row: log_likelihood(x, *row),
        mu,
        sigma / math.sqrt(1 - rho**2),
    )
    parts["emission"] = emission
    return FeynmanKac(**parts, times=times)


def _of_family(family: Family, times: Times, mu: float, rho: float, sigma: float) -> FeynmanKac:
    columns = np.where(family.missing, np.nan, family.table.T)
    return _autoregressive(list(columns), times, family.formula, family, mu, rho, sigma)


def stochastic_volatility(y: ArrayLike, *, mu: float, rho: float, sigma: float) -> FeynmanKac:
    """y_t ~ N(0, exp x_t), where x_t = mu + rho (x_{t-1} - mu) + sigma noise is stationary.

    >>> stochastic_volatility([0.3, 0.0, -1.1], mu=-1.0, rho=0.97, sigma=0.18).length
    3
    """
    series = observed(y)
    values, times = series.values, series.times

    return _of_family(Volatility(values), times, mu, rho, sigma)


def leverage_volatility(
    y: ArrayLike, *, mu: float, rho: float, sigma: float, leverage: float
) -> FeynmanKac:
    """`stochastic_volatility`, with each return's noise correlated with that of the next move.

    `leverage` is that correlation. It is negative where a fall in price raises the volatility.

    >>> leverage_volatility([0.3, 0.0, -1.1], mu=-1.0, rho=0.97, sigma=0.18, leverage=-0.5).length
    3
    """
    series = observed(y)
    values, times = series.values, series.times
    if not abs(leverage := as_number("leverage", leverage)) < 1:
        raise InputError(f"leverage must lie strictly between -1 and 1; got {leverage}.")
    # The last return moves the first forecast. Later ones are drawn given the moves that they made.
    before = np.concatenate([[np.nan], values, [np.nan]])
    pull, spread = (
        leverage * np.nan_to_num(before),
        np.where(np.isnan(before), 1, math.sqrt(1 - leverage**2)),
    )

    def shock(t: Array, x: Array) -> tuple[Array, Array]:
        t = jnp.minimum(t, jnp.asarray(last)[0])
        return jnp.asarray(pull)[t] * jnp.exp(-x / 2), jnp.asarray(spread)[t]

    def returns(generator: np.random.Generator, x: np.ndarray) -> np.ndarray:
        noise = generator.normal(size=x.shape)
        moves = (x[:, 1:] - mu - rho * (x[:, :-1] - mu)) / sigma
        noise[:, :-1] = leverage * moves + math.sqrt(1 - leverage**2) * noise[:, :-1]
        return np.exp(x / 2) * noise

    formula, last = Volatility(values).formula, np.array([len(before) - 1])
    return _autoregressive([values**2], times, formula, _Steady(returns), mu, rho, sigma, shock)


def student_t_volatility(
    y: ArrayLike, *, df: float, mu: float, rho: float, sigma: float
) -> FeynmanKac:
    """y_t = exp(x_t / 2) times Student-t noise, with the state of `stochastic_volatility`.

    >>> student_t_volatility([0.3, 0.0, -1.1], df=8, mu=-1.0, rho=0.97, sigma=0.18).length
    3
    """
    series = observed(y)
    values, times = series.values, series.times
    constant = log_student_constant(df := as_positive("df", df))

    def log_likelihood(x: Array, square: Array) -> Array:
        return constant - x / 2 - (df + 1) / 2 * jnp.log1p(square * jnp.exp(-x))

    emission = _Steady(lambda generator, x: np.exp(x / 2) * generator.standard_t(df, x.shape))
    return _autoregressive([values**2 / df], times, log_likelihood, emission, mu, rho, sigma)


def poisson_counts(y: ArrayLike, *, mu: float, rho: float, sigma: float) -> FeynmanKac:
    """y_t ~ Poisson(exp x_t), with the stationary AR(1) state of `stochastic_volatility`.

    >>> poisson_counts([3, 0, 5], mu=1.0, rho=0.9, sigma=0.3).length
    3
    """
    series = observed(y)
    values, times = series.values, series.times
    return _of_family(Poisson(values), times, mu, rho, sigma)


def binomial_counts(
    y: ArrayLike, *, trials: ArrayLike, mu: float, rho: float, sigma: float
) -> FeynmanKac:
    """y_t ~ Binomial(trials, sigmoid x_t), with a stationary AR(1) state.

    `trials` is one number, or one for each time.

    >>> binomial_counts([3, 0, 10], trials=10, mu=0.0, rho=0.9, sigma=0.3).length
    3
    """
    series = observed(y)
    family = Binomial(series.values, trials=series.beside("trials", trials))
    return _of_family(family, series.times, mu, rho, sigma)


def student_t(
    y: ArrayLike, *, df: float, scale: float, mu: float, rho: float, sigma: float
) -> FeynmanKac:
    """y_t = x_t + scale * Student-t noise with `df` degrees of freedom, on an AR(1) state.

    >>> student_t([0.1, 9.0, 0.3], df=4, scale=0.5, mu=0.0, rho=0.9, sigma=0.3).length
    3
    """
    series = observed(y)
    values, times = series.values, series.times
    df, scale = as_positive("df", df), as_positive("scale", scale)
    width = scale * math.sqrt(df)
    constant = log_student_constant(df) - math.log(scale)

    def log_likelihood(x: Array, y: Array) -> Array:
        return constant - (df + 1) / 2 * jnp.log1p(((y - x) / width) ** 2)

    emission = _Steady(lambda generator, x: x + scale * generator.standard_t(df, x.shape))
    return _autoregressive([values], times, log_likelihood, emission, mu, rho, sigma)


def confined_walk(
    length: int, *, sd: ArrayLike, lower: ArrayLike = 0.0, upper: ArrayLike = 1.0
) -> FeynmanKac:
    """A Gaussian random walk that starts uniformly in a box and is conditioned to stay in it.

    `lower` and `upper` are numbers, or vectors (d,).

    >>> confined_walk(100, sd=0.2).length
    100
    """
    low, high = as_array("lower", lower), as_array("upper", upper)
    shape = low.shape or high.shape
    shapely = len(shape) <= 1 and high.shape in ((), shape)
    if not shapely or not (np.isfinite(high - low) & (low < high)).all():
        raise InputError(
            "lower and upper must be finite numbers or vectors of one length, with lower < upper; "
            f"got {lower!r} and {upper!r}."
        )
    step = _deviations("sd", sd, shape)
    return FeynmanKac(
        length=as_count("length", length),
        initial=lambda key: jax.random.uniform(key, shape, minval=low, maxval=high),
        transition=lambda key, t, x: x + step * jax.random.normal(key, shape),
        log_potential=lambda t, x: jnp.where(jnp.all((low <= x) & (x <= high)), 0.0, -jnp.inf),
    )
