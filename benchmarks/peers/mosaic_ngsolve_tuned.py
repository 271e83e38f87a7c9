"""The `mosaic` workload in NGSolve, tuned by hand:  python mosaic_ngsolve_tuned.py CELLS_PER_UNIT STEPS

Quadratic triangles with a lumped mass, reactions at the nodes, and third-order semi-implicit backward differences
(SBDF3) at a fixed step, so that each species' matrix is factorised once. It estimates no error. With `1 105` the total
of u at t = 30 is within 1e-3. The unknowns are density / affinity, which is continuous.
"""

import argparse
import time

import ngsolve
import numpy as np
from ngsolve.meshes import MakeStructured2DMesh

SIDE, END = 32, 30
# By species (u, v), and then by habitat (good, matrix).
AFFINITY = np.array([[3, 1], [1.5, 1]])
DIFFUSION = np.array([[0.5, 2], [1, 1]])
GROWTH = np.array([[1, 0.2], [1, 0.5]])
COMPETITION = (0.5, 1.2)


class Mosaic:
    """M dw/dt = -K w + F(w), with M + span K factorised."""

    def __init__(self, cells_per_unit: int, span: float) -> None:
        cells = SIDE * cells_per_unit
        mesh = MakeStructured2DMesh(quads=False, nx=cells, ny=cells, mapping=lambda s, t: (SIDE * s, SIDE * t))
        space = ngsolve.H1LumpingFESpace(mesh, order=2)
        trial, test = space.TnT()
        at_nodes = ngsolve.dx(intrules=space.GetIntegrationRules())

        def integrals(function: ngsolve.CoefficientFunction) -> np.ndarray:
            return ngsolve.LinearForm(function * test * at_nodes).Assemble().vec.FV().NumPy().copy()

        good = ngsolve.GridFunction(ngsolve.L2(mesh, order=0))
        across, up = (ngsolve.IfPos(ngsolve.cos(np.pi / 2 * axis), 0, 1) for axis in (ngsolve.x, ngsolve.y))
        good.Set(across * up)
        self.areas = np.array([integrals(good), integrals(1 - good)])
        self.mass, self.span = AFFINITY @ self.areas, span
        release = integrals(0.2 * ngsolve.exp(-(ngsolve.x**2 + ngsolve.y**2) / 8)) / self.areas.sum(axis=0)
        self.initial = np.array([release, np.full(len(release), 0.5)])

        self.factors = []
        for affinity, conductance in zip(AFFINITY.tolist(), (span * AFFINITY * DIFFUSION).tolist(), strict=True):
            capacity, movement = (outside + (inside - outside) * good for inside, outside in (affinity, conductance))
            form = ngsolve.BilinearForm(space, symmetric=True)
            form += capacity * trial * test * at_nodes
            form += movement * ngsolve.grad(trial) * ngsolve.grad(test) * ngsolve.dx(bonus_intorder=2)
            self.factors.append(form.Assemble().mat.Inverse(inverse="sparsecholesky"))
        self.given, self.found = (self.factors[0].CreateColVector() for _ in range(2))

    def reaction(self, state: np.ndarray) -> np.ndarray:
        result = np.zeros_like(state)
        for area, affinity, growth in zip(self.areas, AFFINITY.T, GROWTH.T, strict=True):
            u, v = affinity[:, None] * state
            result[0] += area * u * (growth[0] - u - COMPETITION[0] * v)
            result[1] += area * v * (growth[1] - v - COMPETITION[1] * u)
        return result

    def implicit(self, past: np.ndarray, reaction: np.ndarray) -> np.ndarray:
        """Solve (M + span K) w = M past + span reaction."""
        result = self.mass * past + self.span * reaction
        for row, factors in zip(result, self.factors, strict=True):
            self.given.FV().NumPy()[:] = row
            factors.Mult(self.given, self.found)
            row[:] = self.found.FV().NumPy()
        return result


def total_of_u(cells_per_unit: int, steps: int) -> float:
    step = END / steps
    mosaic = Mosaic(cells_per_unit, 6 / 11 * step)
    states, reactions = [mosaic.initial], [mosaic.reaction(mosaic.initial)]
    while len(states) < 3:
        # The two-stage W-method ROS2, which is of second order with the matrix at hand.
        start = states[0]
        slope = (mosaic.implicit(start, reactions[0]) - start) / mosaic.span
        trial = start + step * slope
        correction = (mosaic.implicit(trial, mosaic.reaction(trial) - 2 * mosaic.mass * slope) - trial) / mosaic.span
        states.insert(0, start + step * (3 * slope + correction) / 2)
        reactions.insert(0, mosaic.reaction(states[0]))
    for _ in range(steps - 2):
        past = (18 * states[0] - 9 * states[1] + 2 * states[2]) / 11
        new = mosaic.implicit(past, 3 * (reactions[0] - reactions[1]) + reactions[2])
        states, reactions = [new, *states[:2]], [mosaic.reaction(new), *reactions[:2]]
    return float(mosaic.mass[0] @ states[0][0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells_per_unit", type=int)
    parser.add_argument("steps", type=int)
    arguments = parser.parse_args()
    began = time.perf_counter()
    answer = total_of_u(arguments.cells_per_unit, arguments.steps)
    print(f"answer={answer:.6f} seconds={time.perf_counter() - began:.4f}")
