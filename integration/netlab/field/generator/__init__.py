"""Makes a configuration for a daemon from a seed."""

from random import Random

from ..case import Case
from . import bird, design, frr, gobgp

WRITERS = {"bird": bird.write, "frr": frr.write, "gobgp": gobgp.write}


def generate(kind: str, seed: int) -> Case:
    dice = Random(f"{kind} {seed}")
    drawn = design.draw(dice, kind)
    drawn.case.config = WRITERS[kind](drawn, dice)
    return drawn.case
