"""The paper's definitions, taken literally, in mpmath."""

import functools

import mpmath as mp

mp.mp.dps = 50


def approx_dp(epsilon, delta=0.0):
    @functools.cache
    def constants(_precision):
        return mp.exp(epsilon), 1 - mp.mpf(delta)

    def f(alpha):
        growth, top = constants(mp.mp.prec)
        return max(0, top - growth * alpha, (top - alpha) / growth)

    f.fixed_point = lambda: (1 - mp.mpf(delta)) / (1 + mp.exp(epsilon))
    return f


def normal_quantile(u):
    if u > 0.5:
        return -normal_quantile(1 - u)
    z = -mp.sqrt(-2 * mp.log(2 * u))
    for _ in range(100):
        step = mp.log(mp.ncdf(z) / u) * mp.ncdf(z) / mp.npdf(z)
        z -= step
        if abs(step) < mp.mpf(10) ** -(mp.mp.dps - 10):
            return z
    raise ArithmeticError(u)


def gaussian_dp(mu):
    def f(alpha):
        return 1 - alpha if alpha in (0, 1) else mp.ncdf(-normal_quantile(alpha) - mu)

    f.fixed_point = lambda: mp.ncdf(-mp.mpf(mu) / 2)
    return f


def laplace_dp(epsilon):
    def f(alpha):
        b = mp.exp(-mp.mpf(epsilon))
        return (
            1 - alpha / b if alpha < b / 2 else b / (4 * alpha) if alpha <= 0.5 else b * (1 - alpha)
        )

    f.fixed_point = lambda: mp.exp(-mp.mpf(epsilon) / 2) / 2
    return f


def logistic_dp(shift):
    def f(alpha):
        return (1 - alpha) / (1 + alpha * mp.expm1(shift))

    f.fixed_point = lambda: 1 / (1 + mp.exp(mp.mpf(shift) / 2))
    return f


def cdf(f, x, digits=50):
    """Definition of the canonical cdf. ``digits`` must cover the cancellation in 1 - F."""
    with mp.workdps(digits):
        x, c = mp.mpf(x), f.fixed_point()
        steps = int(mp.ceil(abs(x) - 0.5))
        centre = x - mp.sign(x) * steps
        u = c * (0.5 - centre) + (1 - c) * (centre + 0.5)
        for _ in range(steps):
            u = f(1 - u) if x < 0 else 1 - f(u)
        return u


def quantile(f, u, digits=50):
    with mp.workdps(digits):
        u, c, steps = mp.mpf(u), f.fixed_point(), 0
        while u < c:
            u, steps = 1 - f(u), steps - 1
        while u > 1 - c:
            u, steps = f(1 - u), steps + 1
        return (u - 0.5) / (1 - 2 * c) + steps
