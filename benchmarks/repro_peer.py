"""The search of ``simulation_interval`` in NumPy and SciPy, vectorised over the simulations."""

import numpy as np
from scipy import linalg
from scipy.stats import qmc


def standing(releases, observed):
    """Return how many simulations are no deeper than the observed, continued as jaxcnd does."""
    pool = np.vstack([observed, releases])
    pool -= pool.mean(axis=0)
    distances = np.sum(pool @ linalg.inv(pool.T @ pool, check_finite=False) * pool, axis=1)
    own, others = distances[0], distances[1:]
    count, inside = np.sum(others >= own), others[others < own]
    if count in (0, len(others)):
        return count or -np.log1p((own - others.max()) / np.ptp(others))
    outside = others[others >= own].min()
    return count + 0.9 * (outside - own) / (outside - inside.max())


def interval(simulate, observed, low, high, needed):
    """``simulate(theta)`` gives all the simulated releases. The counts of steps are jaxcnd's."""
    size, rng = len(low), np.random.default_rng(0)

    def releases(point):
        return simulate(low + point * (high - low))

    def fit(point):
        found = releases(point)
        whitener = linalg.inv(linalg.cholesky(np.atleast_2d(np.cov(found.T)), lower=True))
        return found.mean(axis=0) - observed, whitener, standing(found, observed)

    def descend(point):
        radius, slopes, here, probe = 0.125, None, None, 0.025
        for _ in range(10):
            trial = point
            if slopes is not None:
                j, r = slopes @ here[1].T, here[1] @ here[0]
                curvature = j @ j.T + r @ r / (4 * radius**2 + 1e-30) * np.eye(size)
                trial = np.clip(point - np.linalg.solve(curvature + 1e-30, j @ r), 0, 1)
                probe = max(0.1 * np.linalg.norm(trial - point), 2.0**-14)
            new, probes = fit(trial), probe * np.where(trial < 0.5, 1, -1)
            means = np.array([releases(trial + d).mean(axis=0) for d in np.diag(probes)])
            if slopes is None or linalg.norm(here[1] @ new[0]) < linalg.norm(here[1] @ here[0]):
                slopes = (means - observed - new[0]) / probes[:, None]
                point, here, radius = trial, new, 2 * radius
            else:
                radius = np.linalg.norm(trial - point) / 4
        j = slopes @ here[1].T
        return point, here[2], linalg.inv(linalg.cholesky(j @ j.T + np.eye(size), lower=True))

    origin, zooms = np.clip(-low / (high - low), 0, 1), np.geomspace(1, 1e-7, 64 * size)
    scanned = qmc.Halton(size, seed=0).random(192 * size)
    scanned[-len(zooms) :] = origin + zooms[:, None] * (scanned[-len(zooms) :] - origin)
    fits = [fit(point) for point in scanned]
    starts = np.argsort([linalg.norm(whitener @ gap) for gap, whitener, _ in fits])[:16]
    ends, standings, steps = map(np.array, zip(*map(descend, scanned[starts]), strict=True))
    steps = steps[standings.argmax()]
    known = np.vstack([ends, scanned]), np.r_[standings, [f[2] for f in fits]]

    def furthest(outward):
        def score(points, standings):
            return np.where(standings >= needed, points @ outward, standings - needed - 1)

        best = np.argsort(-score(*known))[:16]
        points, scores = known[0][best], score(*known)[best]
        for _ in range(12 * size + 8):
            leaders = points[np.argsort(-scores)[rng.integers(4, size=16)]]
            gaps = np.subtract(*points[rng.integers(16, size=(2, 16))])
            stretch, jitter = np.exp(rng.uniform(np.log([0.3, 0.003]), np.log(2), (16, 2))).T
            moves = stretch * gaps.T + jitter * (rng.normal(size=(16, size)) @ steps).T / size**0.5
            moves = (moves * np.where(outward @ moves < 0, -1, 1)).T
            trials = np.clip(points + rng.random((16, 1)) * (leaders - points) + moves, 0, 1)
            new = score(trials, np.array([standing(releases(p), observed) for p in trials]))
            points, scores = (
                np.where((new >= scores)[:, None], trials, points),
                np.maximum(new, scores),
            )
        return scores.max()

    reaches = np.array([[-furthest(-axis), furthest(axis)] for axis in np.eye(size)])
    return low + reaches.T * (high - low)
