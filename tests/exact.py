"""Growth rates and speeds on a periodic line from transfer matrices, with no finite element in them."""

import mpmath as mp


def _half_trace(p, rate):
    """Over one period, (density, flux) is multiplied by a matrix. Returns half its trace and its determinant."""
    (s,) = p["species"]
    matrix = mp.eye(2)
    for length, diffusion, growth, jump in zip(p["lengths"], s["diffusion"], s["growth"], s["jump"], strict=True):
        q = mp.sqrt(mp.mpc(rate - growth) / diffusion) + mp.mpf(10) ** -30
        cosh, sinh = mp.cosh(q * length), mp.sinh(q * length)
        matrix = (
            mp.diag([1 / mp.mpf(jump), 1])
            * mp.matrix([[cosh, sinh / (diffusion * q)], [diffusion * q * sinh, cosh]])
            * matrix
        )
    return (matrix[0, 0] + matrix[1, 1]).real / 2, 1 / mp.fprod(s["jump"])


@mp.workdps(40)
def growth_rate(p, near):
    def miss(rate):
        half, determinant = _half_trace(p, rate)
        return 2 * half - 1 - determinant

    low, high = mp.mpf(near) - 1e-4, mp.mpf(max(p["species"][0]["growth"]))
    # Above the principal eigenvalue the miss is positive all the way, so this cannot settle on a lower root.
    assert miss(low) < 0 and all(miss(rate) > 0 for rate in mp.linspace(low + 2e-4, high + 2e-4, 30))
    high = low + 2e-4
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if miss(middle) < 0 else (low, middle)
    return float(low)


@mp.workdps(40)
def speed(p, growth):
    def speed_at(rate):
        half, determinant = _half_trace(p, rate)
        return rate * sum(p["lengths"]) / mp.log((half + mp.sqrt(half**2 - determinant)) / determinant)

    low, high = mp.mpf(growth) * (1 + mp.mpf(10) ** -9), mp.mpf(growth) * 20 + 20
    for _ in range(70):
        a, b = low + (high - low) * 0.38, high - (high - low) * 0.38
        low, high = (low, b) if speed_at(a) < speed_at(b) else (a, high)
    return float(speed_at(low))
