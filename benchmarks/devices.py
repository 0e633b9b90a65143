"""What would hold a GPU back, and where there is one, its time beside the CPU's.

A sweep's steps must wait for one another, and on a GPU each is a launch. The first table counts
them for both kinds of device, on any machine. The second times a repeated fit on each that it has.
"""

import argparse
import json
import os
import warnings
from functools import partial
from unittest import mock

import jax
import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

import spsel
from benchmarks import scale
from benchmarks.common import Clock, hardware, in_new_process, markdown
from spsel.algebra.filters import FILTERS
from spsel.algebra.formats import dense_blocks
from spsel.weights.groups import Groups

NETWORKS = {
    "planar, 10,000": partial(scale.planar, 10_000),
    "hubs, 5,000": scale.scale_free,
    "equal groups, 100,000": scale.large_groups,
    "all linked, 2,000": scale.dense,
    "planar, 1,000,000": partial(scale.planar, 1_000_000),
}


def serial_steps(name: str) -> list[int]:
    links, found = NETWORKS[name]().network.links, []
    if not isinstance(links, Groups):  # in the order that a model gives them
        order = reverse_cuthill_mckee(links)
        links = links[order][:, order]
    blocks = None if isinstance(links, Groups) else dense_blocks(links)
    for backend in ("cpu", "gpu"):
        with mock.patch("jax.default_backend", return_value=backend):
            made = (kind.of(links, blocks, np.zeros(0)) for kind in FILTERS)
            found.append(next(filter(None, made)).serial_steps)
    return found


def seconds(units: int) -> dict[str, float]:
    """Of 4 chains of 200 steps, on a planar network for 3 periods."""
    model = spsel.simulate.on_weights(scale.planar(units), 3, kind="treatment").model()
    for _ in range(2):
        clock = Clock()
        model.fit("bayes", warmup=100, draws=100)
    return clock.read()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="*", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--units", nargs="*", type=int, default=[1_000, 10_000, 100_000])
    parser.add_argument("--measure", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", spsel.SpselWarning)
    if options.measure:
        print(json.dumps(seconds(options.measure)))
        return
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the other processes need the memory
    steps = [[name, *serial_steps(name)] for name in options.networks]
    print(hardware(), markdown(["Network", "Steps on a CPU", "On a GPU"], steps), sep="\n\n")
    platforms = {"cpu": "cpu"} | ({} if jax.default_backend() == "cpu" else {"accelerator": ""})
    rows = [[f"{units:,}"] for units in options.units]
    for platform in platforms.values():
        os.environ["JAX_PLATFORMS"] = platform
        for row, units in zip(rows, options.units, strict=True):
            row.append(f"{in_new_process('benchmarks.devices', '--measure', units)['wall']:.1f}")
    print(markdown(["Units", *(f"Wall seconds, {name}" for name in platforms)], rows))


if __name__ == "__main__":
    main()
