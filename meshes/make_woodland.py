"""Write woodland.asc, an invented land-cover map: woodland (1), farmland (2), town (3), and a lake as nodata."""

from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

ROWS, COLUMNS, CELL = 45, 60, 100
WOODLAND, FARMLAND, TOWN, LAKE = 1, 2, 3, -9999


def main() -> None:
    random = np.random.default_rng(11)
    y, x = np.mgrid[ROWS:0:-1, 0:COLUMNS]

    def noise(scale: float) -> np.ndarray:
        field = gaussian_filter(random.standard_normal((ROWS, COLUMNS)), scale)
        return (field - field.mean()) / field.std()

    def distance(east: float, north: float, width: float, height: float) -> np.ndarray:
        return np.hypot((x - east) / width, (y - north) / height)

    # Woods thin out eastwards, except along a stream.
    stream = abs(y - 20 - 6 * np.sin(x / 8) - x / 6)
    wooded = noise(2.6) + 0.4 * noise(1.0) + 0.7 * (0.5 - x / COLUMNS) + 1.5 * np.exp(-((stream / 1.3) ** 2))
    cover = np.where(wooded > np.quantile(wooded, 0.66), WOODLAND, FARMLAND)
    cover[np.minimum(distance(46, 11, 7, 5), distance(15, 38, 3, 2.5)) + 0.15 * noise(1.2) < 1] = TOWN
    cover[distance(28, 20, 6, 3.2) + 0.15 * noise(1.8) < 1] = LAKE

    header = f"ncols {COLUMNS}\nnrows {ROWS}\nxllcorner 0\nyllcorner 0\ncellsize {CELL}\nNODATA_value {LAKE}"
    np.savetxt(Path(__file__).with_name("woodland.asc"), cover, fmt="%d", header=header, comments="")


if __name__ == "__main__":
    main()
