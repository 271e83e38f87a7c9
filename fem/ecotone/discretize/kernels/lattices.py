"""The uniform lattice that a kernel acts on, and the way between it and the sites. All is collective."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from ecotone.discretize.elements.basis import basis_at
from ecotone.discretize.elements.sampling import batches, composite_rule, quadrature
from ecotone.discretize.elements.space import Space
from ecotone.discretize.sites import Sites
from ecotone.model.expressions.tangents import by_parts
from ecotone.parallel import greatest, summed

if TYPE_CHECKING:
    from ecotone.discretize.volumes.cells import Cells

_MOST_POINTS = 3_000_000
_OF_SPLINES = 7 / 12  # the blur: each of the two splines has a variance of 1/4, and a cell one of 1/12
_JOINED_FROM = 1.5  # cells in a step
_UNEVEN, _SKEWED = 4e-3, 2e-2  # cells that differ by less are taken as equal rectangles
_NEIGHBOURS = (np.s_[..., :-1, :], np.s_[..., 1:, :]), (np.s_[..., :-1], np.s_[..., 1:])

type Samples = Iterable[tuple[np.ndarray, csr_array]]  # points, and for each a row from values at the sites to a mass


@dataclass(frozen=True, eq=False)
class Lattice:
    """Values at the sites, and grids, may have more axes before their own.

    blur: the variance along each axis, in squared steps, that is to be taken out of a kernel's integrals over cells.
    from_anywhere: whether those are of jumps from anywhere in a cell, and not from its centre.
    """

    sites: Sites
    shape: tuple[int, ...]
    steps: tuple[float, ...]
    wraps: tuple[bool, ...]
    blur: float
    from_anywhere = False

    @property
    def is_long(self) -> bool:
        """Whether it is a line, or a front's row of tiles."""
        return len(self.shape) == 1 or any(self.wraps) != all(self.wraps)

    def with_slopes(self, masses: np.ndarray, share: float) -> np.ndarray:
        """Masses that are even within each cell, and stand for these with their slopes. It is its own adjoint."""
        return masses

    def masses(self, values: np.ndarray) -> np.ndarray:
        """The whole grid, on every rank."""
        raise NotImplementedError

    def at_sites(self, masses: np.ndarray) -> np.ndarray:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class OwnCells(Lattice):
    """A raster's cells, where they are equal rectangles on the ground. Even densities then spread exactly.

    smooth: for the corrected scheme, by axis, whether each cell and the next are of one habitat.
    """

    mask: np.ndarray
    rows: slice
    smooth: tuple[np.ndarray, ...]
    from_anywhere = True

    def with_slopes(self, masses: np.ndarray, share: float) -> np.ndarray:
        """A slope shifts a cell's mass as would moving 1/12 of the difference across each side."""
        found = masses.copy() if self.smooth else masses
        for smooth, (here, there) in zip(self.smooth, _NEIGHBOURS, strict=False):
            moved = (masses[there] - masses[here]) * smooth
            moved *= share
            found[here] -= moved
            found[there] += moved
        return found

    def masses(self, values: np.ndarray) -> np.ndarray:
        grid = np.zeros((*values.shape[:-1], *self.shape))
        own, masses = grid[..., self.rows, :], values * self.sites.weights
        if masses.shape[-1] == self.mask.size:
            own[...] = masses.reshape(own.shape)
        else:
            own[..., self.mask] = masses
        return summed(self.sites.comm, grid)

    def at_sites(self, masses: np.ndarray) -> np.ndarray:
        own = masses[..., self.rows, :]
        is_whole = len(self.sites.weights) == self.mask.size
        return (own.reshape(*own.shape[:-2], -1) if is_whole else own[..., self.mask]) / self.sites.weights


@dataclass(frozen=True, eq=False)
class JoinedCells(Lattice):
    """For a kernel that spans many of such cells: as `Splines`, one axis after the other."""

    cells: OwnCells
    shares: tuple[csr_array, ...]

    def masses(self, values: np.ndarray) -> np.ndarray:
        return _along_both(self.shares, self.cells.masses(values))

    def at_sites(self, masses: np.ndarray) -> np.ndarray:
        each = masses * (np.prod(self.cells.steps) / np.prod(self.steps))
        return self.cells.at_sites(_along_both([share.T for share in self.shares], each))


def _along_both(matrices: Sequence[Any], grids: np.ndarray) -> np.ndarray:
    down, along = matrices
    if grids.ndim > 2:
        return np.array([_along_both(matrices, each) for each in grids])
    # The large grid is then read or written along its rows.
    return (
        (along @ (down @ grids).T).T
        if down.shape[0] < down.shape[1]
        else down @ np.ascontiguousarray((along @ grids.T).T)
    )


def _joined(cells: OwnCells, step: float, *, sloped: bool) -> JoinedCells:
    shares = []
    for count, side in zip(cells.shape, cells.steps, strict=True):
        nearest, weights = _quadratic_splines(np.arange(count) * side / step + 1)
        entries = weights.T.ravel(), (np.add.outer(nearest, [-1, 0, 1]).ravel(), np.arange(count).repeat(3))
        shares.append(csr_array(entries))
    blur = _OF_SPLINES - (not sloped) * np.prod(cells.steps) / step**2 / 6
    shape = tuple(each.shape[0] for each in shares)
    return JoinedCells(cells.sites, shape, (step, step), cells.wraps, blur, cells, tuple(shares))


def _quadratic_splines(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest whole numbers; and the splines' values round the one before, that one and the next."""
    gap = places - (nearest := np.rint(places))
    return nearest.astype(int), np.array([(0.5 - gap) ** 2 / 2, 0.75 - gap**2, (0.5 + gap) ** 2 / 2])


@dataclass(frozen=True, eq=False)
class Splines(Lattice):
    """Galerkin's method with a quadratic B-spline round each point of the lattice (Hockney and Eastwood 1988).

    places, site, overlap: the integrals of a spline times a site's basis function. The places have not been wrapped.
    gathered: how many of those, from the first, lead back to the sites. The rest are land beyond a row's ends.
    """

    places: np.ndarray
    site: np.ndarray
    overlap: np.ndarray
    gathered: int

    def masses(self, values: np.ndarray) -> np.ndarray:
        grid = (self._matrices[0] @ values.reshape(-1, values.shape[-1]).T).T
        return by_parts(partial(summed, self.sites.comm), grid).reshape(*values.shape[:-1], *self.shape)

    def at_sites(self, masses: np.ndarray) -> np.ndarray:
        found = (self._matrices[1] @ masses.reshape(-1, np.prod(self.shape)).T).T / self.sites.weights
        return found.reshape(*masses.shape[: -len(self.shape)], -1) / np.prod(self.steps)

    def repeated(self, sites: Sites, copies: int, heading: np.ndarray, reach: float) -> "Splines":
        """Of a tile's, for `Population.repeated` along an axis. The end copies repeat for the `reach`."""
        axis = int(abs(heading).argmax())
        extra = 1 + int(reach / (self.shape[axis] * self.steps[axis]))
        numbers = np.r_[:copies, -extra:0, copies : copies + extra]
        along = (numbers if heading[axis] > 0 else copies - 1 - numbers) + extra + 1
        places = np.tile(self.places, len(numbers))
        places[axis] += along.repeat(len(self.site)) * self.shape[axis]
        assert isinstance(self.sites, Space)
        # The far side of a tile is the near side of the next copy.
        copy = np.add.outer(numbers, (self.sites.far_side @ heading)[self.site].astype(int)).ravel()
        site = copy.clip(0, copies - 1) + np.tile(self.site * copies, len(numbers))
        order = np.argsort(is_beyond := (copy < 0) | (copy >= copies), kind="stable")
        shape = tuple(size * (copies + 2 * extra + 2 if n == axis else 1) for n, size in enumerate(self.shape))
        wraps = tuple(n != axis for n in range(len(shape)))
        entries = {
            "places": places[:, order],
            "site": site[order],
            "overlap": np.tile(self.overlap, len(numbers))[order],
        }
        return replace(self, sites=sites, shape=shape, wraps=wraps, **entries, gathered=int((~is_beyond).sum()))

    @cached_property
    def _matrices(self) -> tuple[csr_array, csr_array]:
        flat, sizes = (
            np.ravel_multi_index(tuple(self.places), self.shape, "wrap"),
            (np.prod(self.shape), len(self.sites.weights)),
        )
        own = np.s_[: self.gathered]
        back = csr_array((self.overlap[own], (self.site[own], flat[own])), sizes[::-1])
        return csr_array((self.overlap, (flat, self.site)), sizes), back


def on_mesh(space: Space, step: float, period: tuple[float, ...] | None) -> Splines:
    """With steps of at most about that length, unless it would then be too large."""

    def samples(least: float) -> Samples:
        sizes = np.ptp(space.cell_geometry(), axis=1).max(axis=1)
        pieces = np.maximum(np.ceil(sizes / least / (1 if space.dimension == 1 else 2)), 1).astype(int)
        for count in np.unique(pieces).tolist():
            reference = composite_rule(space.shape, count, order := space.degree + 2)[0]
            basis = basis_at(space.shape, space.degree, reference)
            for cells in batches(np.flatnonzero(pieces == count), len(reference) * basis.shape[1]):
                points, weights = quadrature(space, cells, count, order)
                entries = weights[..., None] * basis
                sites = np.broadcast_to(space.cell_nodes[cells, None], entries.shape).ravel()
                starts = np.arange(weights.size + 1) * basis.shape[1]
                yield (
                    points.reshape(-1, space.dimension),
                    csr_array((entries.ravel(), sites, starts), (weights.size, len(space.weights))),
                )

    return _splines(space, step, period, samples)


def on_cells(cells: "Cells", step: float) -> Lattice:
    """The two schemes differ in the slopes within cells, so that their gap shows what the cells leave open."""
    area, aspect, skew = (cells.measure(what) for what in ("area", "aspect", "skew"))
    high = greatest(cells.comm, np.array([area.max(), aspect.max(), -area.min(), -aspect.min(), abs(skew).max()]))
    if (high[:2] + high[2:4] > _UNEVEN * high[:2]).any() or high[4] > _SKEWED:
        centres = (
            cells.points,
            csr_array((cells.weights, np.arange(len(cells.weights)), np.arange(len(cells.weights) + 1))),
        )
        found = _splines(cells, max(step, cells.side), None, lambda _: [centres])
        return replace(found, blur=found.blur - (not cells.corrected) / 6)
    area, aspect = (high[:2] - high[2:4]) / 2
    strip, steps = cells.strip, (float(np.sqrt(area * aspect)), float(np.sqrt(area / aspect)))
    rows, smooth = np.s_[strip.first_row : strip.first_row + strip.rows], tuple[np.ndarray, ...]()
    is_wide = step > _JOINED_FROM * max(steps)
    if cells.corrected and not is_wide:
        cover = np.vstack(cells.comm.allgather(cells.cover[strip.own]))
        smooth = tuple((cover[a] == cover[b]) & (cover[a] < len(cells.habitats)) for a, b in _NEIGHBOURS)
    shape = sum(strip.counts), strip.columns
    own = OwnCells(cells, shape, steps, (False, False), 0.0, cells.land.mask, rows, smooth)
    return _joined(own, step, sloped=cells.corrected) if is_wide else own


def _splines(
    sites: Sites, step: float, period: tuple[float, ...] | None, samples: Callable[[float], Samples]
) -> Splines:
    high = np.array(period or greatest(sites.comm, sites.points.max(axis=0, initial=-np.inf)))
    low = 0 * high if period else -greatest(sites.comm, -sites.points.min(axis=0, initial=np.inf))
    step = max(step, (np.prod(high - low) / _MOST_POINTS) ** (1 / len(low)))
    counts = np.ceil((high - low) / step).astype(int).clip(1)
    steps = (high - low) / counts if period else np.full(len(low), step)
    margin = 3  # holds the splines, and what a curved side bulges
    padded, parts = tuple(counts + 2 * margin + 1), []
    for points, masses in samples(steps.min()):
        nearest, shares = _quadratic_splines(((points - low) / steps + margin).T)
        offsets = np.array(list(product(range(3), repeat=len(low))))
        weights = shares[offsets, np.arange(len(low))].prod(axis=1)
        flat = np.ravel_multi_index(tuple(nearest[:, None] + offsets.T[..., None] - 1), padded, "clip")
        starts = np.arange(len(points) + 1) * len(offsets)
        parts.append(
            coo_array(csr_array((weights.T.ravel(), flat.T.ravel(), starts), (len(points), np.prod(padded))).T @ masses)
        )
    flat, site, overlap = (np.concatenate([getattr(each, key) for each in parts]) for key in ("row", "col", "data"))
    places = np.array(np.unravel_index(flat, padded)) - (margin if period else 0)
    shape, wraps = tuple(map(int, counts if period else padded)), (bool(period),) * len(low)
    return Splines(sites, shape, tuple(steps.tolist()), wraps, _OF_SPLINES, places, site, overlap, len(site))
