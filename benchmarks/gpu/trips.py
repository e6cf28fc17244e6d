"""Run a job on a CPU that pfk takes for a card, and record its compiled calls and their loops.

The forests run tile by tile here, which a CPU does far sooner than lockstep. That changes only
loops whose length is known on the card, and those are counted in its programs.
"""

import collections
import dataclasses
import hashlib
import traceback
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import lax

import pfk
from pfk.base.runtime import backend

PACKAGE = str(Path(pfk.__file__).parent)
FRAMES = 3  # of pfk's own, which tell one loop from another
COUNTED_ON_THE_CARD = ("pools/growth.py", "pools/layout.py", "pools/history.py")


@dataclasses.dataclass
class Kernel:
    """One compiled function at one set of shapes, and how much a job used it."""

    function: Any
    arguments: tuple
    static: tuple
    donated: tuple
    calls: int = 0
    trips: collections.Counter = dataclasses.field(default_factory=collections.Counter)


def _tuple(numbers):
    return (numbers,) if isinstance(numbers, int) else tuple(numbers)


class Recorder:
    """It changes JAX itself, so it needs a process of its own."""

    def __init__(self):
        self.kernels = {}
        self.traffic = collections.Counter()
        self.unread = {}  # results that no later call has taken, by id. The host reads those.
        self.current = None
        self.counting = True
        self.jit = jax.jit
        self.device_put = jax.device_put
        jax.jit = self._jit
        jax.device_put = self._device_put
        lax.while_loop = self._named(lax.while_loop, 1)
        lax.fori_loop = self._named(lax.fori_loop, 2)

    def _named(self, loop, place):
        """A loop that carries the name of its place in pfk, and that counts its trips."""

        def wrapped(*arguments, **options):
            own = [
                frame for frame in traceback.extract_stack() if frame.filename.startswith(PACKAGE)
            ]
            where = repr([(frame.filename, frame.lineno) for frame in own[-FRAMES:]])
            name = "loop_" + hashlib.sha256(where.encode()).hexdigest()[:12]
            is_tiled = bool(own) and own[-1].filename.endswith(COUNTED_ON_THE_CARD)
            assert self.counting or not is_tiled or isinstance(arguments[1], int), "not in lockstep"

            def body(*carry):
                if self.counting and not is_tiled and not backend.on_cpu():
                    jax.debug.callback(lambda: self.current.trips.update([name]))
                return arguments[place](*carry)

            with jax.named_scope(name):
                return loop(*arguments[:place], body, *arguments[place + 1 :], **options)

        return wrapped

    def _take(self, tree):
        """The card gets these arrays: from the host, or from an earlier call."""
        for leaf in jax.tree.leaves(tree):
            self.traffic.update(sent=leaf.nbytes if isinstance(leaf, np.ndarray) else 0)
            self.unread.pop(id(leaf), None)

    def _device_put(self, tree, *rest, **options):
        if not backend.on_cpu():
            self._take(tree)
        return self.device_put(tree, *rest, **options)

    def _jit(self, function, **options):
        is_kernel = "compiler_options" in options and not backend.on_cpu()
        return self.recording(function, **options) if is_kernel else self.jit(function, **options)

    def recording(self, function, static_argnums=(), donate_argnums=(), **options):
        """`jax.jit`, for a function that the host calls on the card."""
        static, donated = _tuple(static_argnums), _tuple(donate_argnums)
        jitted = self.jit(function, static_argnums=static, donate_argnums=donated)

        def call(*arguments):
            moving = [a for i, a in enumerate(arguments) if i not in static]
            like = [
                a if i in static else jax.eval_shape(lambda x: x, a)
                for i, a in enumerate(arguments)
            ]
            self.current = self.kernels.setdefault(
                call, Kernel(function, tuple(like), static, donated)
            )
            self.current.calls += 1
            self._take(moving)
            scratch = {leaf.shape for i in donated for leaf in jax.tree.leaves(like[i])}
            results = jax.block_until_ready(jitted(*arguments))
            jax.effects_barrier()
            self.unread |= {id(a): a for a in jax.tree.leaves(results) if a.shape not in scratch}
            return results

        return call

    def of(self, job):
        """The kernels that a job used, and the bytes that it sent to the card and received."""
        self.kernels = {}
        self.traffic = collections.Counter()
        self.unread = {}
        job()
        self.traffic.update(received=sum(array.nbytes for array in self.unread.values()))
        return list(self.kernels.values()), self.traffic
