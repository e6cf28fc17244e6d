"""A move's density, as read from the user's simulator, and the proved bound on it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.random import bernoulli, categorical, fold_in, normal, split
from scipy import stats

import pfk
from pfk.analysis.intervals.spans import Span
from pfk.analysis.moves import counts, log_peak_densities, split_move
from pfk.analysis.moves.determinants import least_log_determinants
from pfk.analysis.tracing.flatten import trace
from pfk.analysis.tracing.model_programs import ModelPrograms
from pfk.analysis.tracing.reading import read
from pfk.base.errors import BoundError, Unsuited
from pfk.base.randomness import streams
from pfk.base.runtime import backend

pytestmark = pytest.mark.usefixtures("x64")

INF = np.inf
LENGTH = 4
LEVEL = 1e-5  # of each statistical test, of which there are fewer than 100
SDS = np.array([0.9, 0.3, 0.6])
CHANCES = np.array([[0.5, 0.2, 0.3], [0.1, 0.6, 0.3], [0.3, 0.3, 0.4]])
MEANS = np.array([[0.0, 1.0], [1.0, -1.0], [-1.0, 0.5]])
COVS = np.array([[[1, 0.5], [0.5, 2]], [[0.5, -0.45], [-0.45, 0.5]], [[0.2, 0], [0, 1]]])
CHOLS = np.linalg.cholesky(COVS)
LEAST_ROOT = np.sqrt(np.linalg.det(COVS[1]))


def labels(count, seed=0):
    return streams.Label(*np.random.default_rng(seed).integers(2**64, size=(2, count), dtype="u8"))


def split_of(transition, start, length=LENGTH):
    """The split of a keyed move that starts from one state, without the checks of `read`."""
    start = np.asarray(start, float)
    key = random.key(0)
    initial = trace(lambda key: start + jnp.zeros(()), key)
    move = trace(lambda *a: jnp.asarray(transition(*a), float), key, np.int64(1), start)
    return split_move(ModelPrograms(initial, move, initial, None, None, length))


def peaks(move, lower, upper):
    box = (np.broadcast_to(end, (LENGTH, len(move.whole))) for end in (lower, upper))
    return log_peak_densities(move, LENGTH, *box)


def log_peak(root_of_determinant, size=1):
    return -np.log(root_of_determinant) - size / 2 * np.log(2 * np.pi)


def at(table, index):
    return jnp.asarray(table)[index.astype(int)]


def switching(draw, scale):
    """A move of (regime, level), from `draw(key, old)` and `scale(old, new, level)`."""

    def transition(key, t, x):
        first, second = split(key)
        new = draw(first, x[0])
        return [new, 0.8 * x[1] + scale(x[0], new, x[1]) * normal(second)]

    return transition


def flip(key, old):
    return jnp.where(bernoulli(key, 0.3), 1 - old, old)


def by_logits(key, old):
    return categorical(key, jnp.log(at(CHANCES, old)))


def by_choice(key, old):
    return random.choice(key, 3, p=at(CHANCES, old))


def by_randint(key, old):
    return random.randint(key, (), 0, 3)


def switching_plane(key, t, x):
    first, second = split(key)
    k = by_logits(first, x[0])
    moved = random.multivariate_normal(second, at(MEANS, k) + 0.5 * x[1:], at(COVS, k))
    return jnp.concatenate([k[None], moved])


def mixed_plane(key, t, x):
    first, second = split(key)
    k = random.choice(first, 3, p=CHANCES[0])
    return x + at(MEANS, k) + at(CHOLS, k) @ normal(second, (2,))


def two_normals(key, t, x):
    first, second, third = split(key, 3)
    return x + jnp.where(bernoulli(first, 0.2), 2 + 0.9 * normal(second), 0.3 * normal(third))


def jumps(key, t, x):
    first, second, third = split(key, 3)
    return x + 0.3 * normal(second) + jnp.sqrt(random.poisson(first, 0.5)) * normal(third)


def drawn_scale(draw):
    return lambda key, t, x: x + draw(split(key)[0]) * normal(split(key)[1])


def branches(key, t, x):
    first, second = split(key)
    k = by_randint(first, x[0])
    moves = [lambda key, i=i: jnp.array([i, x[1] + SDS[i] * normal(key)]) for i in range(3)]
    return lax.switch(k, moves, second)


def chosen_row(key, t, x):
    first, second = split(key)
    noise = normal(second, (3,))
    return jnp.column_stack([jnp.arange(3), x[1] + SDS * noise])[by_logits(first, x[0])]


def substeps(key, t, x):
    def step(i, x):
        return x + 0.1 * jnp.sin(x) + 0.3 * normal(fold_in(key, i))

    return lax.fori_loop(0, 4, step, x)


def in_place(key, t, x):
    return x.at[0].set(flip(key, x[0])).at[1].add(0.3 * normal(fold_in(key, t)))


def own_regimes(key, t, x):
    def one(key, x):
        first, second = split(key)
        return x + jnp.where(bernoulli(first), 0.3, 2) * normal(second)

    return jax.vmap(one)(split(key), x)


def rounded_and_real(key, t, x):
    moved = x + np.array([2, 0.3]) * normal(key, (2,))
    return [jnp.round(moved[0]), moved[1]]


def threshold_plane(key, t, x):
    return x + at(CHOLS, x[0] > 0) @ normal(key, (2,))


def scaled(scale):
    return lambda key, t, x: 0.5 * x + scale(x) * normal(key, x.shape)


TWO = [0, -INF], [1, INF]
THREE = [0, -INF], [2, INF]
LINE = -INF, INF
# Each has a move, its box, its whole coordinates, and the least root of det S S'.
EXACT = {
    "where": (switching(flip, lambda _, k, x: jnp.where(k > 0.5, 0.9, 0.3)), TWO, "wr", 0.3),
    "affine": (switching(flip, lambda _, k, x: 0.3 + 0.5 * k), TWO, "wr", 0.3),
    "old regime": (switching(by_logits, lambda k, _, x: jnp.sqrt(at(SDS**2, k))), THREE, "wr", 0.3),
    "one-hot": (switching(by_choice, lambda _, k, x: jax.nn.one_hot(k, 3) @ SDS), THREE, "wr", 0.3),
    "switch": (branches, THREE, "wr", 0.3),
    "chosen row": (chosen_row, THREE, "wr", 0.3),
    "covariances": (switching_plane, ([0, -INF, -INF], [2, INF, INF]), "wrr", LEAST_ROOT),
    "factors": (mixed_plane, LINE, "rr", LEAST_ROOT),
    "two normals": (two_normals, LINE, "r", 0.3),
    "substeps": (substeps, LINE, "r", 0.3),
    "in place": (in_place, TWO, "wr", 0.3),
    "vmap": (own_regimes, LINE, "rr", 0.09),
    "rounded": (rounded_and_real, LINE, "wr", 0.3),
    "threshold": (threshold_plane, LINE, "rr", LEAST_ROOT),
    "jumps": (jumps, LINE, "r", 0.3),
    "chosen scale": (
        drawn_scale(lambda key: random.choice(key, SDS, p=CHANCES[0])),
        LINE,
        "r",
        0.3,
    ),
    "uniform scale": (
        drawn_scale(lambda key: 1 / random.uniform(key, minval=1, maxval=2)),
        LINE,
        "r",
        0.5,
    ),
    "ARCH": (scaled(lambda x: jnp.sqrt(0.09 + x**2)), LINE, "r", 0.3),
    "volatility": (
        scaled(lambda x: jnp.array([0.5, jnp.exp(x[0] / 2)])),
        ([-4, -INF], [4, INF]),
        "rr",
        0.5 * np.exp(-2),
    ),
    "both": (
        switching(by_randint, lambda _, k, x: at(SDS, k) * (1 + jnp.abs(x))),
        THREE,
        "wr",
        0.3,
    ),
}


def start_of(name):
    size = len(EXACT[name][2])
    return np.ones(size) if size > 1 else np.ones(())


@functools.cache
def served(name):
    return split_of(EXACT[name][0], start_of(name))


@pytest.mark.parametrize("name", EXACT)
def test_the_bound_is_the_true_peak(name):
    _, box, kinds, root = EXACT[name]
    move = served(name)
    assert move.whole == tuple(kind == "w" for kind in kinds)
    found = peaks(move, *box)
    excess = found[:-1] - log_peak(root, kinds.count("r"))
    assert (excess > 0).all() and (excess < 1e-8).all()
    assert found[-1] == 0


@backend.host_jit()
def moved_and_densities(move, label, x, target):
    moved = move.advance(2, label, x)
    return moved, move.log_density(2, label, x, moved), move.log_density(2, label, x, target)


def mixture_density(weights, means, covs, target):
    parts = zip(weights, means, covs, strict=True)
    return sum(w * stats.multivariate_normal.pdf(target, mean, cov) for w, mean, cov in parts)


JUMPS = np.arange(20)
# Each has a target, and the true density there from the state of ones.
DENSITIES = {
    "where": ([0, 0.5], 0.3 * stats.norm.pdf(0.5, 0.8, 0.3)),
    "covariances": ([2, 0, 1], mixture_density([0.3], [MEANS[2] + 0.5], COVS[2:], [0, 1])),
    "factors": ([1.5, 0.5], mixture_density(CHANCES[0], MEANS + 1, COVS, [1.5, 0.5])),
    "two normals": (1.6, mixture_density([0.2, 0.8], [3, 1], [0.81, 0.09], 1.6)),
    "jumps": (1.6, mixture_density(stats.poisson.pmf(JUMPS, 0.5), [1] * 20, 0.09 + JUMPS, 1.6)),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_the_mean_of_k_is_the_density_of_the_simulated_move(name):
    count = 200_000
    target, density = DENSITIES[name]
    move = served(name)
    x = np.broadcast_to(start_of(name), (count, *start_of(name).shape))
    results = moved_and_densities(move, labels(count), x, x * 0 + target)
    moved, own, at_target = map(np.asarray, results)
    k = np.exp(at_target)
    error = stats.norm.isf(LEVEL / 2) * k.std() / np.sqrt(count)
    assert abs(k.mean() - density) < error < 0.03 * density

    width = 0.1
    is_near = (np.abs(moved - target) < width / 2).reshape(count, -1).all(axis=1)
    chance = density * width ** len(move.real)
    assert stats.binomtest(is_near.sum(), count, chance).pvalue > LEVEL
    assert stats.binomtest(is_near.sum(), count, 2 * chance).pvalue < LEVEL

    assert np.isfinite(own).all()
    assert 0 < peaks(move, *EXACT[name][1])[1] - own.max() < 1e-3


@pytest.mark.quick
def test_a_wide_scale_that_varies_in_time_has_scipys_density_and_its_peak():
    scales = np.random.default_rng(0).normal(size=(LENGTH, 2, 3))
    model = pfk.FeynmanKac(
        length=LENGTH,
        initial=lambda key: normal(key, (2,)),
        transition=lambda key, t, x: jnp.sin(x) + jnp.asarray(scales)[t] @ normal(key, (3,)),
        log_potential=lambda t, x: -x @ x,
    )
    move = split_move(read(model).traced).padded()
    x, target = np.random.default_rng(1).normal(size=(2, 5, 2))
    x[4, 0] = np.nan
    moved, _, found = moved_and_densities(move, labels(5), x, target)
    laws = [stats.multivariate_normal(cov=each @ each.T) for each in scales]
    np.testing.assert_allclose(found, [*laws[2].logpdf(target - np.sin(x))[:4], np.nan])
    np.testing.assert_allclose(moved, np.sin(x) + streams.noise(labels(5), (3,)) @ scales[2].T)
    wanted = [law.logpdf([0, 0]) for law in laws[1:]]
    np.testing.assert_allclose(peaks(move, *LINE), [*wanted, 0], atol=1e-8)


def test_two_normals_are_those_of_the_streams():
    move = split_of(lambda key, t, x: normal(key, (2,)), [0, 0])
    moved = moved_and_densities(move, labels(5), np.zeros((5, 2)), np.zeros((5, 2)))[0]
    np.testing.assert_allclose(moved, streams.noise(labels(5), (2,)), rtol=1e-13)


def test_new_data_give_the_same_code():
    def move(sd, length):
        shifts = np.arange(length) * sd

        def transition(key, t, x):
            return switching(flip, lambda _, k, x: sd + k)(key, t, x.at[1].add(at(shifts, t)))

        return split_of(transition, [0, 0], length).padded()

    first, second = move(0.3, 40), move(0.7, 50)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert jax.tree.map(np.shape, first.program.tables) == ((1024,),) * len(first.program.tables)


def test_each_time_has_the_bound_of_its_own_box():
    lower = np.array([[0, -INF], [2, -INF], [0, -INF], [1, -INF]])
    upper = np.array([[0, INF], [2, INF], [2, INF], [1, INF]])
    found = log_peak_densities(served("old regime"), LENGTH, lower, upper)
    np.testing.assert_allclose(found[:-1], log_peak(SDS[[0, 2, 1]]), atol=1e-8)


@pytest.mark.parametrize(
    "scale",
    [lambda x: jnp.sqrt(x * (1 - x)), lambda x: jnp.where(x > 2, 0.01, 1.2 + jnp.sin(9 * x) * x)],
)
def test_a_scale_that_varies_within_the_box_is_bounded_closely(scale):
    by_force = log_peak(np.min(scale(np.linspace(0.1, 0.8, 10_001))))
    assert 0 < peaks(split_of(scaled(scale), 0.5), 0.1, 0.8)[0] - by_force < 0.02


def test_no_matrix_within_the_intervals_has_a_smaller_determinant():
    rng = np.random.default_rng(0)
    middle = rng.normal(size=(200, 3, 4))
    radius = rng.uniform(size=middle.shape) * np.geomspace(1e-9, 0.3, 200)[:, None, None]
    bound = least_log_determinants(Span(middle - radius, middle + radius))
    inside = middle + radius * rng.choice([-1, 1], (300, *middle.shape))
    by_force = np.linalg.slogdet(inside @ inside.swapaxes(-1, -2))[1].min(axis=0)
    assert (bound <= by_force).all()
    np.testing.assert_allclose(bound[:20], by_force[:20], atol=1e-5)


def after_a_loop(key, t, x):
    def trip(carry):
        key, own = split(carry[0])
        return key, carry[1] + 1, bernoulli(own)

    key, count, _ = lax.while_loop(lambda carry: carry[2], trip, (key, 0, True))
    return x + count + normal(key)


def with_keys(of_count, of_noise, draw=bernoulli):
    return lambda key, t, x: x + draw(of_count(key, t)) + normal(of_noise(key, t))


SHARED = "not proved independent"
REFUSED = {
    "one key": (with_keys(lambda k, t: k, lambda k, t: k), SHARED),
    "split is fold_in": (with_keys(lambda k, t: split(k)[1], lambda k, t: fold_in(k, 1)), SHARED),
    "at one time": (with_keys(lambda k, t: fold_in(k, 3), fold_in), SHARED),
    "folded state": (
        lambda k, t, x: bernoulli(fold_in(k, 7)) + normal(fold_in(k, x.astype(int))),
        SHARED,
    ),
    "below randint": (
        with_keys(lambda k, t: k, lambda k, t: split(k)[0], lambda k: by_randint(k, 0)),
        SHARED,
    ),
    "below Poisson": (
        with_keys(lambda k, t: k, lambda k, t: fold_in(k, 9), lambda k: random.poisson(k, 0.5)),
        SHARED,
    ),
    "after a loop": (after_a_loop, SHARED),
    "two shapes": (lambda k, t, x: normal(k) + normal(k, (2,)).sum(), SHARED),
    "log-normal": (lambda k, t, x: x * jnp.exp(normal(k)), "not affine"),
    "Laplace": (lambda k, t, x: x + random.laplace(k), "not a float64 `jax.random.normal`"),
    "float32": (lambda k, t, x: x + normal(k, dtype=np.float32), "not a float64"),
    "constant key": (lambda k, t, x: x + normal(random.key(0)), "no noise of its own"),
    "may stay": (
        lambda k, t, x: x + bernoulli(split(k)[0], 0.01) * normal(split(k)[1]),
        "not positive definite",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_move_with_no_density_is_refused_with_its_cause(name):
    transition, cause = REFUSED[name]
    with pytest.raises(Unsuited, match=cause):
        split_of(transition, 1.0)


def test_a_vector_is_refused_by_the_coordinate_at_fault():
    with pytest.raises(Unsuited, match=r"Coordinate 1 .* no noise of its own"):
        split_of(lambda k, t, x: [x[0] + normal(k), x[0]], [0.5, 0.5])
    with pytest.raises(Unsuited, match=r"Coordinate 1 .* no noise of its own"):
        split_of(lambda k, t, x: x + np.diag([1.0, 0]) @ normal(k, (2,)), [0.5, 0.5])
    with pytest.raises(Unsuited, match="1 entries for 2 real coordinates"):
        split_of(lambda k, t, x: x + x * normal(k), [0.5, 0.5])


@pytest.mark.parametrize(
    ("transition", "cause"),
    [
        (scaled(lambda x: x), "coordinate 0.*within"),
        (lambda k, t, x: normal(split(k)[0]) * normal(split(k)[1]), "continuous draw"),
        (lambda k, t, x: bernoulli(split(k)[0], 1 - 1e-9) * normal(split(k)[1]), "some regime"),
    ],
)
def test_a_scale_that_may_vanish_has_no_bound(transition, cause):
    move = split_of(transition, 1.0)
    with pytest.raises(BoundError, match=cause):
        peaks(move, -1, 1)


def fit(draws, law):
    """The p-value of a chi-square test of counts, in at most 200 bins of about equal chance."""
    edges = np.unique(law.ppf(np.linspace(0, 1, 201)[1:-1]))
    edges = edges[law.sf(edges) > 1e-4]
    chances = np.diff(law.cdf(edges), prepend=0, append=1)
    seen = np.bincount(np.searchsorted(edges, draws), minlength=len(chances))
    return stats.chisquare(seen, chances * len(draws)).pvalue


def test_the_counts_have_their_laws_by_either_method():
    count = 200_000
    draw = jax.jit(jax.vmap(counts.poisson))
    for rate in (0.1, 7, 100, 100.5, 1e4, 1e9):
        draws = draw(labels(count), np.full(count, float(rate)))
        assert fit(draws, stats.poisson(rate)) > LEVEL
        assert fit(draws, stats.poisson(rate + 0.03 * rate**0.5)) < LEVEL
    odd = draw(labels(count), np.resize([0, -1, np.nan, INF, 1.7e308], count))
    np.testing.assert_allclose(odd[:5], [0, -1, -1, INF, 1.7e308])

    draw = jax.jit(jax.vmap(counts.binomial))
    for trials, chance in ((1, 0.3), (9, 0.8), (200, 0.5), (202, 0.5), (5000, 0.97), (1e12, 1e-9)):
        draws = draw(labels(count), np.full(count, trials + 0.5), np.full(count, chance))
        assert fit(draws, stats.binom(int(trials), chance)) > LEVEL
        shift = 0.03 * np.sqrt(chance * (1 - chance) / trials)
        assert fit(draws, stats.binom(int(trials), chance + shift)) < LEVEL
    trials = np.resize([0, 5, 5, -1, 5, 5, INF], count)
    chances = np.resize([0.5, 0, 1, 0.5, 1.5, np.nan, 0.5], count)
    wanted = random.binomial(random.key(0), trials[:7], chances[:7])
    np.testing.assert_array_equal(draw(labels(count), trials, chances)[:7], wanted)


def test_counts_are_drawn_without_keys_and_matched_exactly():
    def transition(key, t, x):
        kept, new = split(key)
        return random.binomial(kept, x, 0.5) + random.poisson(new, 2.0)

    move = split_of(transition, 3.0)
    assert move.operations() >= {"poisson", "binomial"}
    assert not move.operations() & {"key", "while"}
    assert not peaks(move, 0, 60).any()
    count = 50_000
    x = np.full(count, 3.0)
    moved, own, at_target = moved_and_densities(move, labels(count), x, x + 1)
    values = np.arange(30)
    chances = np.convolve(stats.binom.pmf(values, 3, 0.5), stats.poisson.pmf(values, 2))[:30]
    assert fit(moved, stats.rv_discrete(values=(values, chances))) > LEVEL
    assert not own.any()
    np.testing.assert_array_equal(at_target, np.where(moved == 4, 0, -INF))


def test_draws_that_share_a_key_stay_dependent():
    def transition(key, t, x):
        shared, own = split(key)
        return [bernoulli(shared, 0.5), normal(shared) < 0, normal(own)]

    x = np.zeros((1000, 3))
    moved = moved_and_densities(split_of(transition, x[0]), labels(1000), x, x)[0]
    np.testing.assert_array_equal(moved[:, 0], moved[:, 1])
    assert stats.binomtest(int(moved[:, 0].sum()), 1000).pvalue > LEVEL


def test_no_factorisation_is_mapped_over_the_particles():
    def transition(key, t, x):
        return jnp.linalg.solve(COVS[0] + jnp.diag(x**2), x + normal(key, (2,)))

    for move, size in ((served("covariances"), 3), (split_of(transition, [1, 1]), 2)):
        x = np.ones((17, size))
        text = jax.jit(type(move).log_density).lower(move, 1, labels(17), x, x).as_text()
        assert not [line for line in text.splitlines() if "lapack" in line and "<17x" in line]
