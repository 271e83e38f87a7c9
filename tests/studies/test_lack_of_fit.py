"""The test for a lack of fit is rarely raised by a true model and is raised by a wrong one, with every noise.

The predictions are a closed form, so that hundreds of surveys can be fitted.
"""

import numpy as np
import pytest

from ecotone.studies.fit.checking.lack_of_fit import lack_of_fit
from ecotone.studies.fit.checking.partitions import crossed, halvings
from ecotone.studies.fit.checking.residuals import Residuals
from ecotone.studies.fit.forward.predictions import Prediction
from ecotone.studies.fit.inference.likelihood import Box, Likelihood
from ecotone.studies.fit.inference.noise import NOISES
from ecotone.studies.fit.observations import Observations

BOX, TRUTH = Box({"size": (1e-3, 1e3), "rate": (-3, 3), "decay": (-3, 9)}), np.array([1.7, 0.3, 0.8])
DRAWS = {
    "gaussian": lambda random, mu: random.normal(mu, 0.6),
    "lognormal": lambda random, mu: mu * random.lognormal(0, 0.4, len(mu)),
    "poisson": lambda random, mu: random.poisson(mu),
    "negative-binomial": lambda random, mu: random.negative_binomial(2.5, 2.5 / (2.5 + mu)),
    "presence": lambda random, mu: random.random(len(mu)) < -np.expm1(-mu),
}


def survey(noise, count, seed, *, far=0.0, scale=1.0):
    """The p-values of the fitted and of the later rows. far: a density in the tail that the model lacks."""
    random = np.random.default_rng(seed)
    time, (x, y) = random.integers(1, 6, count).astype(float), random.uniform(-2.5, 2.5, (2, count))

    def predicted(values):
        mu = scale * values[0] * np.exp(values[1] * time - values[2] * (x**2 + y**2))
        return mu, np.c_[mu / values[0], mu * time, -mu * (x**2 + y**2)]

    seen = DRAWS[noise](random, predicted(TRUTH)[0] + far * (x > 1.2) * (y > 0)).astype(float)
    numbers = np.arange(count)
    rows = Observations("", ("n",), (), numbers, time, numbers, 0 * numbers, seen, np.ones(count), time > 4, ())

    def likelihood(kept):
        def predict(values, _paces):
            return Prediction(*(each[kept] for each in predicted(values)), ())

        return Likelihood(predict, rows.only(kept), NOISES[noise], BOX)

    given, free = likelihood(~rows.held), np.ones(3, bool)
    best = given.maximised(given.at(BOX.place(TRUTH)), free, 1e-5)[0]
    fitted = Residuals(given, best, {"x": x[~rows.held], "y": y[~rows.held]}, free)
    later = given.of_others(likelihood(rows.held), best)
    held = Residuals(later, later.at(best.place), {"x": x[rows.held], "y": y[rows.held]}, free, fitted)
    return [lack_of_fit(each, 1e-3)["p_value"] for each in (fitted, held)]


@pytest.mark.parametrize("noise", DRAWS)
def test_a_true_model_passes_and_a_wrong_one_fails(noise):
    true = np.array([survey(noise, 200, seed) for seed in range(20)])
    wrong = np.array([survey(noise, 600, seed, far=1.5) for seed in range(4)])
    assert (true < 0.01).sum() <= 1 and (wrong[:, 0] < 0.01).all()


@pytest.mark.slow
@pytest.mark.parametrize(("count", "scale"), [(40, 3), (300, 1), (1500, 0.05)], ids=["few", "many", "sparse"])
@pytest.mark.parametrize("noise", DRAWS)
def test_false_alarms_are_no_commoner_than_the_level(noise, count, scale):
    """Of 400 surveys, a test of exact level would raise over 11 at 1%, or 35 at 5%, once in a thousand trials."""
    scale = max(scale, 1) if noise == "gaussian" else scale
    found = np.array([survey(noise, count, seed, scale=scale) for seed in range(400)])
    assert (found < 0.01).sum(axis=0).max() <= 11 and (found < 0.05).sum(axis=0).max() <= 35


def test_groups_are_halved_across_their_longest_side_and_ties_stay_together():
    points = np.array([[0, 0], [0, 1], [5, 0], [5, 1], [5, 1], [0, 0]], float)
    whole, halves, quarters = halvings(points, 8)
    assert not whole.any() and halves.tolist() == [0, 0, 1, 1, 1, 0] and quarters.tolist() == [0, 1, 2, 3, 3, 0]
    assert crossed(halves, np.array([0, 2, 0, 0, 0, 2])).tolist() == [0, 1, 2, 2, 2, 1]
