"""From a front's positions over time to its long-run speed."""

from dataclasses import dataclass

import numpy as np

_WINDOW, _TAPER = 0.3, 9.0  # of Kaiser's window


class Track:
    """Positions in copies of the tile. Unless they are `smooth`, they pulse once in every copy.

    A smooth track follows the invader's total, for as long as that keeps up with the front's leading part. It does
    not if a second, slower front follows the first. A track that `wobbles` also pulses with seasons or cycles.
    """

    def __init__(self, spacing: float, smooth: bool, wobbles: bool = False) -> None:
        self.spacing, self.smooth, self.wobbles = spacing, smooth, wobbles
        self.times: list[float] = []
        self._leads: list[float] = []
        self._totals: list[float] = []
        self.fits: list[float] = []

    @property
    def places(self) -> list[float]:
        return self._totals if self.smooth else self._leads

    def add(self, time: float, lead: float, total: float) -> None:
        self.times.append(time)
        self._leads.append(lead)
        self._totals.append(total)
        self.smooth &= abs(lead - total) < 2

    def latest(self) -> tuple[float, int]:
        """The position, and the sign of its movement if that is clear."""
        if not self.places:
            return 0.0, 0
        moved = self.places[-1] - self.places[len(self.places) // 2]
        return self.places[-1], int(np.sign(moved)) if abs(moved) > 1 else 0

    def samples(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """Times and distances between two fractions of the run, all at the same phase of the pulse."""
        times, places = np.array(self.times), np.array(self.places)
        if self.wobbles:
            # A smooth mean from 0.7 t to 1.3 t damps every wobble, and keeps the form of a pulled front's lag.
            chosen, spread = np.linspace(start, end, 60) * times[-1] / (1 + _WINDOW), np.linspace(-1, 1, 2001)
            window = np.i0(_TAPER * np.sqrt(1 - spread**2)) - 1
            around = np.interp(np.outer(chosen, 1 + _WINDOW * spread), times, places)
            return chosen, np.average(around, axis=1, weights=window) * self.spacing
        if self.smooth:
            chosen = np.linspace(start, end, 60) * times[-1]
            return chosen, np.interp(chosen, times, places) * self.spacing
        within = (start * times[-1] <= times) & (times <= end * times[-1])
        times, places = times[within], places[within]
        if len(times) < 2:
            return times, places
        sign = np.sign(places[-1] - places[0]) or 1.0
        onward = np.maximum.accumulate(sign * places)
        # Crossing times are sharpest where the front moves fastest.
        fastest = int(np.argmax(np.diff(onward) / np.diff(times)))
        phase = onward[fastest : fastest + 2].mean() % 1
        marks = np.arange(np.ceil(onward[0] - phase), np.floor(onward[-1] - phase) + 1) + phase
        return np.interp(marks, onward, times), sign * marks * self.spacing

    def speed(self, start: float, end: float) -> float:
        """The mean between two fractions of the run; NaN if no whole period was crossed."""
        times, distances = self.samples(start, end)
        return float((distances[-1] - distances[0]) / (times[-1] - times[0])) if len(times) > 1 else np.nan

    def pulled_speed(self) -> float:
        """Fits c t + a log t + b + d / sqrt(t), since a pulled front lags like that (Ebert and van Saarloos 2000)."""
        times, distances = self.samples(0.3, 1.0)
        if len(times) < 8:
            return np.nan
        scaled = times / times[-1]
        terms = np.c_[scaled, np.log(scaled), np.ones(len(times)), scaled**-0.5]
        return float(np.linalg.lstsq(terms, distances)[0][0] / times[-1])

    def moved(self, start: float, end: float) -> float:
        return (
            float(np.diff(np.interp(np.array([start, end]) * self.times[-1], self.times, self.places))[0])
            * self.spacing
        )

    def thinned(self) -> dict[str, list[float]]:
        times = np.linspace(self.times[0], self.times[-1], 200)
        return {
            "times": times.tolist(),
            "positions": (np.interp(times, self.times, self.places) * self.spacing).tolist(),
        }


@dataclass(frozen=True)
class LeadingEdge:
    """Where a rare species grows and could pull the front.

    speed: its linear speed, along the heading. rate: how fast a pulled front approaches that speed.
    facing: 1 if the edge lies ahead, -1 if behind. Against a drift, the speed has the other sign.
    """

    speed: float
    rate: float
    facing: int


@dataclass(frozen=True)
class Verdict:
    type: str
    speed: float
    measured: float
    error: float
    settled: bool


def verdict(track: Track, edge: LeadingEdge | None, tolerance: float, typical_speed: float) -> Verdict:
    duration = track.times[-1]
    early, middle, late = (track.speed(*span) for span in ((0.25, 0.5), (0.5, 0.75), (0.75, 1.0)))
    change = max(2 * abs(late - middle), abs(late - early) / 4) if np.isfinite(early + middle + late) else np.inf
    steady = change < 0.4 * tolerance * abs(late)
    creep = track.moved(0.5, 1.0) / (0.5 * duration)
    if not np.isfinite(change):
        late, change = creep, abs(creep)
    if edge is None:
        if abs(creep := late if track.wobbles else creep) < (1e-6 if track.wobbles else 1e-8) * typical_speed:
            return Verdict("pinned", 0.0, 0.0, abs(creep), True)
        return Verdict("bistable", late, late, change, steady)
    linear, rate = edge.speed, edge.rate
    lead = (late - linear) * edge.facing
    if steady and lead > max(2 * change, 0.3 * tolerance * abs(linear)):
        return Verdict("pushed", late, late, change, True)
    track.fits.append(fit := track.pulled_speed())
    misses = abs(np.array(track.fits[-2:]) - linear) / (tolerance * abs(linear))
    if len(misses) == 2 and rate * duration > 20 and misses[1] < 0.5 and misses[0] < 3:
        # A pulled front's speed is the linear one exactly; the measurement bounds how far off that verdict can be.
        return Verdict("pulled", linear, fit, abs(fit - linear), True)
    if (
        len(track.fits) > 2  # two may agree by lying on either side of a turn
        and rate * duration > 60
        and np.ptp(track.fits[-3:]) < 0.1 * abs(fit - linear)
        and lead < 0
    ):
        # Settled below the linear speed, which no front can do: the time steps are too coarse, and waiting is no use.
        return Verdict("pulled", linear, fit, abs(fit - linear), True)
    if lead > 0:
        return Verdict("pushed", late, late, change, False)
    return Verdict("pulled", linear, late, abs(late - linear), False)
