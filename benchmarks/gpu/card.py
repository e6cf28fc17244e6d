"""Compile for an A100 with XLA's own GPU compiler, which needs no card, and count what it made."""

import collections
import math
import re

import jax
from jax.experimental import topologies

# The figures are those of XLA's description of the card with 80 GB.
A100 = """
platform_name: "CUDA"
device_description_str: "A100 80GB"
dnn_version_info { major: 9 minor: 8 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108
  fpus_per_core: 64
  clock_rate_ghz: 1.1105
  device_memory_size: 79050250240
  memory_bandwidth: 2039000000000
  l2_cache_size: 41943040
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
"""
INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*)$")
LAUNCHED = ("fusion", "custom-call", "copy", "sort", "scatter", "copy-start")
LARGE = 1 << 20  # bytes, from which a copy or a transposition counts


def compiled(function, arguments, static, donated):
    """Arguments that are not static may be shapes."""
    described = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    card = jax.sharding.SingleDeviceSharding(described.devices[0])

    def on_card(like):
        return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=card)

    placed = [a if i in static else jax.tree.map(on_card, a) for i, a in enumerate(arguments)]
    fresh = jax.jit(lambda *a: function(*a), static_argnums=static, donate_argnums=donated)
    return fresh.lower(*placed).compile()


def peak_bytes(program):
    use = program.memory_analysis()
    own = use.argument_size_in_bytes + use.output_size_in_bytes - use.alias_size_in_bytes
    return own + use.temp_size_in_bytes


def _bytes(shape):
    found = re.findall(r"\b(?:[a-z]+?(\d+)|pred)\[([\d,]*)\]", shape)
    sizes = (
        int(bits or 8) // 8 * math.prod(map(int, filter(None, dims.split(","))))
        for bits, dims in found
    )
    return sum(sizes)


class Program:
    """The counts of an optimised module.

    `once` is for one call, with its loops of known length. `each_trip` is for one trip of each
    other loop, by the name that `trips.Recorder` gave it.
    """

    def __init__(self, text):
        self.computations = {}
        for line in text.splitlines():
            if line.endswith("{") and not line.startswith(" "):
                name = re.search(r"%(\S+)", line)
                own = self.computations.setdefault(name and name[1], [])
                if line.startswith("ENTRY"):
                    entry = name[1]
            elif INSTRUCTION.match(line):
                own.append(INSTRUCTION.match(line).groups())
        self.each_trip = collections.defaultdict(collections.Counter)
        self.once = self._counts(entry)

    def _counts(self, computation):
        total = collections.Counter()
        for name, shape, kind, rest in self.computations[computation]:
            if kind == "while":
                total += self._loop(rest)
            elif kind in ("conditional", "call"):
                called = re.findall(r"%([^\s,}]+)", rest.partition(")")[2].partition("metadata")[0])
                most = collections.Counter()
                for branch in filter(self.computations.__contains__, called):
                    most |= self._counts(branch)
                total += most + collections.Counter(waits=kind == "conditional")
            elif kind in LAUNCHED:
                only_moves = kind == "copy" or name.startswith(
                    ("wrapped_transpose", "wrapped_copy")
                )
                total.update(
                    launches=1, moved=_bytes(shape) * (only_moves and _bytes(shape) >= LARGE)
                )
        return total

    def _loop(self, rest):
        """The host learns whether to go on before each trip, unless it knows their number."""
        body, test = (
            self._counts(re.search(rf"{part}=%([^\s,]+)", rest)[1])
            for part in ("body", "condition")
        )
        body.update(trips=1)
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
        if known:
            return collections.Counter({name: int(known[1]) * n for name, n in body.items()})
        test.update(waits=1)
        names = re.findall(r"loop_\w+", re.search(r'op_name="([^"]*)"', rest)[1])
        self.each_trip[names[-1]] |= body + test
        return test
