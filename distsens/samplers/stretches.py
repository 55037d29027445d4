"""Stretches of a chain, and noise for them that is the same however the chain is cut."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from distsens.numerics.noise import Site
from distsens.numerics.streams import Stream

ROUND = 100  # every block's length divides this
NUMBERS_A_BLOCK = 1e6


@dataclass(frozen=True)
class Stretch:
    """Consecutive sweeps of a chain. A sweep is one iteration, whatever the sampler."""

    stream: Stream
    first: int  # a multiple of ROUND, if `blocks` is used
    sweeps: int

    def blocks(self, numbers_a_sweep: int) -> Iterator[tuple[int, int, Stream]]:
        """Yields each kernel call's length, how many of its sweeps belong to the stretch, and its stream."""
        length = next((n for n in (100, 50, 20, 10, 5, 2) if n * numbers_a_sweep <= NUMBERS_A_BLOCK), 1)
        for done in range(0, self.sweeps, length):
            yield length, min(length, self.sweeps - done), self.stream.child((self.first + done) // length)


def noise_blocks(sites: Sequence[Site], stretch: Stretch) -> Iterator[tuple[int, list[np.ndarray]]]:
    """How many of a block's sweeps belong to the stretch, and its normals or uniforms for each site."""
    for length, count, stream in stretch.blocks(sum(math.prod(site.size) for site in sites)):
        rng = stream.generator()
        noise = [
            rng.uniform(2**-53, 1, (length, *site.size))
            if site.kind == "uniform"
            else rng.standard_normal((length, *site.size))
            for site in sites
        ]
        yield count, noise


def whole_rounds(sweeps: float) -> int:
    return ROUND * math.ceil(sweeps / ROUND)
