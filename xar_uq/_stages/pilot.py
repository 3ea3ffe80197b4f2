"""A first guess at σ, which the centre's fit needs where errors are censored."""

import numpy as np

from xar_uq._backends.objectives.censored import CensoredCentre, CensoredSigma
from xar_uq._backends.objectives.plain import CentreObjective, SigmaObjective
from xar_uq._base.arrays import Array
from xar_uq._stages.recipe import Recipe
from xar_uq._stages.sample import Sample

_ROUNDS = 2


def pilot_sigma(recipe: Recipe, sample: Sample, plain: CentreObjective) -> Array:
    """Fit the centre and σ in turns, with a quick backend."""
    backend, bounds, sides = recipe.simplified().backend, sample.error_bounds, sample.sides
    sigma = np.full(sides.size, plain.scale)
    for _ in range(_ROUNDS):
        output = sample.train(backend, CensoredCentre.around(plain, bounds, sides, sigma)).held_out
        centre = plain.offset + plain.scale * output
        spread = SigmaObjective.of(sample.errors - centre, sample.weights, 1.0)
        trained = sample.train(backend, CensoredSigma.around(spread, bounds.about(centre), sides))
        sigma = spread.scale * np.exp(trained.held_out.clip(-4, 4))
    return sigma
