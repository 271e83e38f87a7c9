"""A cheaper level's likelihood, corrected to stand for a finer one's near its peak.

With the cheap predictions c(p) and the fine ones f(p), and the defect d = f - c, the additive correction of first order
(Alexandrov et al. 2001) is m(p) = c(p) + d(p0) + d'(p0) (p - p0). It has f's values and slopes at p0, so its error is
the defect's curvature alone.
"""

import numpy as np

from ecotone.studies.fit.forward.fixed_steps import Paces
from ecotone.studies.fit.forward.predictions import Prediction
from ecotone.studies.fit.inference.likelihood import NULL, Likelihood, Trial


def corrected(cheap: Likelihood, rough: Trial, fine: Trial) -> Likelihood:
    """rough, fine: the two levels' trials at one place."""
    box, centre = cheap.box, fine.place
    defect = fine.prediction.values - rough.prediction.values
    tilt = (fine.prediction.slopes - rough.prediction.slopes) * box.stretch(centre)

    def predict(values: np.ndarray, kept: Paces) -> Prediction:
        found, place = cheap.predict(values, kept), box.place(values)
        slopes = found.slopes + tilt / box.stretch(place)
        return Prediction(found.values + defect + tilt @ (place - centre), slopes, found.paces)

    return Likelihood(predict, cheap.rows, cheap.noise, box)


def disagreement(rough: Trial, fine: Trial) -> float:
    """The greatest relative error of the rough Jacobian, in any direction that the data fix."""
    _, sizes, directions = np.linalg.svd(fine.jacobian / fine.lengths, full_matrices=False)
    axes = directions[sizes >= NULL].T / sizes[sizes >= NULL]
    return float(np.linalg.norm((rough.jacobian - fine.jacobian) / fine.lengths @ axes, 2)) if axes.size else np.inf
