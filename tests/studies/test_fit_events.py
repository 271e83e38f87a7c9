"""Fits through events and releases find the values that closed forms were written with."""

import numpy as np
import pytest

import ecotone as e
from fits import cosine, cosine_counts, table
from passages import raster

ROUGH = {"starts": 1, "numerics": {"tolerance": 0.01}}


def fitted(model, folder, header, columns, truth, scatter=0.01, **keys):
    """To the true values with a scatter, which is made to move no estimate: each row is given twice."""
    *where, true = (np.ravel(each).tolist() for each in np.broadcast_arrays(*columns))
    rows = [
        [*place, value * np.exp(sign)]
        for *place, value in zip(*where, true, strict=True)
        for sign in (-scatter, scatter)
    ]
    unknowns = {name: sorted([value / 3, value * 2.2]) for name, value in truth.items()}
    keys = ROUGH | {"observe": {"n": "u"}, "noise": "lognormal", "unknowns": unknowns} | keys
    found = e.fit(model, data=table(folder, [*header, "n"], rows), **keys)
    assert found.converged, found.warnings
    for name, value in truth.items():
        assert found.estimate[name] == pytest.approx(value, abs=found.standard_error[name] / 2)
        assert found.standard_error[name] < 0.05 * abs(value)
    return found


def test_an_event_s_kill_and_the_rate_that_it_sets(tmp_path):
    """A row at the event's own time is of the state before it."""
    time, x, density = cosine_counts(0.4, -0.15)
    true = density * np.where(time > 1, 0.65 * np.exp((0.3 + 0.15) * (time - 1)), 1)
    event = e.Event(time=1, pulse={"u": "(1 - kill) * u"}, set={"r": "later"})
    model = cosine(D=0.5, r=-0.15, kill=0.2, later=0.2).changed(events=(event,))
    fitted(model, tmp_path, ["time", "x"], (time, x, true), {"D": 0.4, "kill": 0.35, "later": 0.3})


def test_events_within_seasons_and_at_their_ends(tmp_path):
    """An event at a season's end comes before the next one's pulse."""
    seasons = [{"duration": 0.4, "pulse": {"u": "u + 2"}}, {"duration": 0.6, "set": {"r": -0.5}}]
    events = [{"time": 1, "pulse": {"u": "capacity / 100 * u"}}, {"time": 1.2, "set": {"r": "when"}}]
    first = 9 * np.exp(0.3 * 0.4 - 0.5 * 0.6)
    second = (0.45 * first + 2) * np.exp(0.3 * 0.2 + 0.9 * 0.2)
    time = np.array([0.3, 1, 1.1, 1.4, 1.9])
    true = [9 * np.exp(0.09), first, (0.45 * first + 2) * np.exp(0.03), second, second * np.exp(-0.25)]
    model = pond(events, initial=7).changed(seasons=tuple(e.Season(**each) for each in seasons))
    found = fitted(model, tmp_path, ["time"], (time, true), {"capacity": 45, "when": 0.9}, set={"r": 0.3})
    assert found.fitted["predicted"][::2] == pytest.approx(true, rel=1e-3)


def line(length):
    return e.Line(patches=[e.Patch(habitat="a", length=length)])


def pond(events, reaction="r * u", **species):
    return e.Model(
        landscape=e.Network(patches=[{"name": "pond", "habitat": "water", "size": 2.5}]),
        species={"u": {"reaction": reaction, **species}},
        parameters={"r": 0.2, "when": 1.2, "capacity": 30},
        events=events,
    )


def test_the_time_of_an_event(tmp_path):
    time = np.array([0.5, 1, 2, 3, 4])
    true = 7 * np.exp(0.3 * np.minimum(time, 1.6) - 0.45 * (time - 1.6).clip(0))
    model = pond([{"time": "when", "set": {"r": -0.45}}], initial=7)
    fitted(model, tmp_path, ["time"], (time, true), {"r": 0.3, "when": 1.6})


def test_a_steady_row_is_of_the_world_after_the_last_event(tmp_path):
    model = pond([{"time": 5, "set": {"capacity": 12}}], "r * u * (1 - u / capacity)", initial=7)
    time = np.array([1, 2, 4])
    true = [*(40 / (1 + (40 / 7 - 1) * np.exp(-0.3 * time))), 12]
    rows = np.array([*time, "steady"], object), np.array(true)
    found = fitted(model, tmp_path, ["time"], rows, {"r": 0.3}, set={"capacity": 40})
    assert found.fitted["predicted"][-1] == pytest.approx(12)


def spread_from(individuals, variance, squared_distance, dimension):
    return individuals * np.exp(-squared_distance / (2 * variance)) / (2 * np.pi * variance) ** (dimension / 2)


@pytest.mark.parametrize(("initial", "date"), [(None, 0), (3, 0), (None, 0.7), ("steady", 0)])
def test_the_size_of_a_release(initial, date, tmp_path):
    time, x = np.meshgrid([1, 1.5, 2.5], np.linspace(7, 10.5, 6))
    inflow = 1.2 * (initial == "steady")
    true = spread_from(60, 0.36 + 0.8 * (time - date), (x - 9) ** 2, 1) * np.exp(-0.25 * (time - date))
    true += 4.8 if inflow else (initial or 0) * np.exp(-0.25 * time)
    release = [{"at": 9, "individuals": "size", "spread": 0.6, "time": date}]
    species = {"diffusion": "D", "reaction": f"{inflow} - 0.25 * u", "initial": initial, "release": release}
    model = e.Model(landscape=line(18), species={"u": species}, parameters={"D": 0.5, "size": 40})
    fitted(model, tmp_path, ["time", "x"], (time, x, true), {"D": 0.4, "size": 60})


def test_the_place_and_the_spread_of_a_release(tmp_path):
    time, x = np.meshgrid([0.5, 1.5], np.linspace(7, 10.5, 6))
    true = spread_from(60, 0.81 + 0.8 * time, (x - 9) ** 2, 1)
    species = {"diffusion": 0.4, "release": [{"at": ["place"], "individuals": 60, "spread": "wide"}]}
    model = e.Model(landscape=line(21), species={"u": species}, parameters={"place": 8.5, "wide": 1.1})
    fitted(model, tmp_path, ["time", "x"], (time, x, true), {"place": 9, "wide": 0.9})


def test_land_that_an_event_takes_or_gives_may_have_rows_while_it_is_there(tmp_path):
    """The line's new end is where the cosine is flat, so the closed form holds on."""
    time, x, density = cosine_counts(0.4, -0.15)
    time, x, density = np.append(time, 0.5), np.append(x, 6 - x[0]), np.append(density, density[0])
    event = e.Event(time=0.8, landscape={"patches": [{"habitat": "a", "length": 3}]})
    model = cosine(D=0.5, r=-0.1).changed(landscape=line(6), events=(event,))
    fitted(model, tmp_path, ["time", "x"], (time, x, density), {"D": 0.4, "r": -0.15})


@pytest.mark.slow
def test_a_dated_release_and_a_kill_on_a_raster_s_cells(tmp_path):
    time, x = np.meshgrid([0.5, 1, 1.5], [5.5, 7.2, 8.4])
    true = spread_from(60, 1.96 + 0.8 * (time - 0.2), (x - 7) ** 2 + 0.25, 2) * np.where(time > 0.8, 0.65, 1)
    release = [{"at": [7, 7], "individuals": "size", "spread": 1.4, "time": 0.2}]
    model = e.Model(
        landscape=raster(tmp_path, np.ones((14, 14)), ["wood"]),
        species={"u": {"diffusion": 0.4, "release": release}},
        parameters={"size": 50, "kill": 0.3},
        events=[{"time": 0.8, "pulse": {"u": "(1 - kill) * u"}}],
    )
    keys = {"scatter": 0.04, "numerics": {"tolerance": 0.015, "scheme": "volumes"}}
    fitted(model, tmp_path, ["time", "x", "y"], (time, x, 6.5, true), {"size": 60, "kill": 0.35}, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["volumes", "elements"])
def test_a_release_a_kill_and_a_new_map_on_a_raster(scheme, tmp_path):
    (tmp_path / "later").mkdir()
    covers = np.full((14, 14), 1), np.full((14, 14), 2)
    covers[0][0, 0], covers[1][0, 0] = 2, 1  # each map needs both habitats, which a far corner can have
    wood, field = (
        raster(tmp_path / at, each, ["wood", "field"]) for each, at in zip(covers, ("", "later"), strict=True)
    )
    time, x = np.meshgrid([0.5, 1, 1.5], [5.5, 7.2, 8.4])
    true = spread_from(60, 1.96 + 0.8 * (time - 0.2), (x - 7) ** 2 + 0.25, 2)
    true *= np.exp(0.2 * (time.clip(max=0.8) - 0.2) - 0.6 * (time - 0.8).clip(0)) * np.where(time > 0.8, 0.65, 1)
    release = [{"at": [7, 7], "individuals": "size", "spread": 1.4, "time": 0.2}]
    model = e.Model(
        landscape=wood,
        species={"u": {"diffusion": 0.4, "reaction": "r * u", "release": release}},
        parameters={"r": {"wood": 0.2, "field": -0.6}, "size": 50, "kill": 0.3},
        events=[{"time": 0.8, "pulse": {"u": "(1 - kill) * u"}, "landscape": {"file": field.file}}],
    )
    numerics = {"tolerance": 0.015, "scheme": scheme}
    fitted(model, tmp_path, ["time", "x", "y"], (time, x, 6.5, true), {"size": 60, "kill": 0.35}, numerics=numerics)
