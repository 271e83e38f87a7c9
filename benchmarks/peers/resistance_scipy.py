"""The resistances between 10 forest patches, as a modeller would script it:  python resistance_scipy.py FILE [SPLIT]

Cell-centred finite volumes with harmonic means, in SciPy. The patches are conductors that begin at their cells' sides,
so one matrix and one PyAMG hierarchy serve all 45 pairs: nine loose solves, whose energies are of second order in their
errors. It then adds up the pairs' currents. It estimates no error, and knows no nodata.
"""

import sys
import time

import numpy as np
import pyamg
import rasterio
from scipy import ndimage, sparse

FOREST, COUNT = (41, 42, 43), 10


def largest_patches(forest):
    labels = ndimage.label(forest, np.ones((3, 3)))[0]
    sizes = np.bincount(labels.ravel())
    number = np.full(len(sizes), -1)
    number[1 + np.argsort(sizes[1:])[-COUNT:]] = np.arange(COUNT)
    return number[labels]


def conductances(conductivity, patch):
    half = np.where(patch < 0, 0.5 / conductivity, 0)
    east, south = np.zeros((2, *patch.shape))
    for between, series in ((east[:, :-1], half[:, :-1] + half[:, 1:]), (south[:-1], half[:-1] + half[1:])):
        np.divide(1, series, out=between, where=series > 0)
    return east.ravel(), south.ravel()


def currents(potentials, east, south, columns):
    flows = np.zeros((COUNT, 2, len(east)), np.float32)
    for flow, potential in zip(flows, potentials, strict=True):
        for axis, step, between in ((0, 1, east), (1, columns, south)):
            through = between[:-step] * (potential[:-step] - potential[step:]) / 2
            flow[axis, :-step] = through
            flow[axis, step:] += through
    return flows


def main():
    file, split = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 1
    start = time.perf_counter()
    with rasterio.open(file) as raster:
        forest = np.isin(raster.read(1), FOREST)
    forest, patch = (each.repeat(split, 0).repeat(split, 1) for each in (forest, largest_patches(forest)))
    (east, south), columns = conductances(np.where(forest, 2e4 * 12, 6e4), patch), patch.shape[1]
    sums = east + np.roll(east, 1) + south + np.roll(south, columns)
    bands = [sums, -east[:-1], -east[:-1], -south[:-columns], -south[:-columns]]
    matrix, free = sparse.diags(bands, [0, 1, -1, columns, -columns], format="csr"), patch.ravel() < 0
    cycle = pyamg.ruge_stuben_solver(matrix[free][:, free])
    potentials = (patch.ravel() == np.arange(COUNT)[:, None]).astype(float)
    for potential in potentials[:-1]:
        potential[free] = cycle.solve(-(matrix @ potential)[free], tol=1e-4, accel="cg")
    potentials[-1] = 1 - potentials[:-1].sum(axis=0)
    inverse = np.linalg.pinv(potentials @ (matrix @ potentials.T), hermitian=True, rcond=1e-9)
    resistances = inverse.diagonal()[:, None] + inverse.diagonal() - 2 * inverse
    entering = np.tensordot(inverse.astype(np.float32), currents(potentials, east, south, columns), 1)
    total = np.zeros(len(east), np.float32)
    for a, b in zip(*np.triu_indices(COUNT, 1), strict=True):
        along, down = entering[a] - entering[b]
        total += np.sqrt(along * along + down * down)
    print(f"answer={resistances.sum() / COUNT / (COUNT - 1):.7g} seconds={time.perf_counter() - start:.3f}")


if __name__ == "__main__":
    main()
