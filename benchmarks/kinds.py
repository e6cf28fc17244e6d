"""Many kinds of model in one process, as in a notebook that stays open for weeks."""

import resource
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import pfk
from benchmarks.measure import key, show

Y = np.array([2.0, 0.0, 3.0, 1.0, 4.0, 2.0])
SHAPERS = [jnp.tanh, jnp.arctan, jnp.sin, jnp.arcsinh, jax.nn.sigmoid]


def nested(number):
    """A function whose code differs for each number."""

    def function(x):
        for digit in np.base_repr(number, len(SHAPERS)):
            x = SHAPERS[int(digit)](x)
        return x

    return function


def kind(number):
    """A model that shares its code with no other, and a method. The four methods take turns."""
    own, turn = divmod(number, 4)
    shape = nested(own)
    if turn < 2:
        model = pfk.models.state_space(
            Y,
            mean=lambda t, x: shape(x) if turn == 0 else -shape(x),
            sd=1.0,
            log_likelihood=lambda x, y: -jnp.abs(y - x),
            initial_mean=0.0,
            initial_sd=1.0,
        )
        return model, ("envelope", "forests")[turn]

    def log_potential(t, x):
        signal = x.sum()
        return Y[t] * signal - (jnp.exp(signal) if turn == 2 else signal**2)

    model = pfk.FeynmanKac(
        length=len(Y),
        initial=lambda key: jax.random.normal(key, (2,)),
        transition=lambda key, t, x: 0.5 * x + shape(1.0 * t) + 0.3 * jax.random.normal(key, (2,)),
        log_potential=lambda t, x: log_potential(t, x + shape(1.0 * t)),
    )
    return model, "envelope" if turn == 2 else "direct"


def usage():
    """The process's memory maps, and its resident MiB."""
    maps = Path("/proc/self/maps").read_bytes().count(b"\n")
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return maps, pages * resource.getpagesize() >> 20


def kinds(clock, options, count=300):
    rows = []
    start = time.perf_counter()
    most_maps = most_memory = 0
    for number in range(count):
        model, method = kind(number)
        pfk.sample(key(number), model, 4, method=method)
        maps, memory = usage()
        most_maps = max(most_maps, maps)
        most_memory = max(most_memory, memory)
        if number + 1 in (count // 30, count // 10, count // 3, 2 * count // 3, count):
            rows.append([number + 1, most_maps, most_memory, round(time.perf_counter() - start)])
    show("Kinds of model in one process", ["Kinds", "Most maps", "Most MiB", "Seconds"], rows)
