"""The search of ``simulation_interval`` in NumPy and SciPy, vectorised over the simulations."""

from typing import NamedTuple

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


class Tangent(NamedTuple):
    """The slopes are in the simulations' own deviations."""

    point: np.ndarray
    standing: float
    gap: np.ndarray
    whitener: np.ndarray
    slopes: np.ndarray
    spans: np.ndarray

    def misfit(self, other=None):
        return np.sum((self.whitener @ (other or self).gap) ** 2)

    def deviations(self):
        return 1 / (np.linalg.norm(self.slopes, axis=1) + 1e-300)

    def steps(self, damping, free=True):
        scales = np.abs(self.point) + self.spans
        slopes = self.slopes * (scales * free)[:, None]
        values, vectors = np.linalg.eigh(slopes @ slopes.T)
        return (vectors / np.sqrt(np.maximum(values, 0) + damping**2 + 1e-30)).T * scales

    def spans_at(self, trial):
        travelled = np.minimum(np.abs(trial - self.point), np.abs(trial))
        return np.minimum(self.deviations(), np.maximum(travelled, 4 * self.spans)).clip(max=1)


class Search:
    """``simulate(theta)`` gives all the simulated releases. The constants are jaxcnd's."""

    def __init__(self, simulate, observed, low, high, needed):
        self.simulate, self.observed, self.needed = simulate, observed, needed
        self.origin, self.width, self.size = np.clip(0, low, high), high - low, len(low)
        self.corners = (np.array([low, high]) - self.origin) / self.width
        self.rng = np.random.default_rng(0)

    def releases(self, point):
        return self.simulate(self.origin + point * self.width)

    def fit(self, point):
        found = self.releases(point)
        whitener = linalg.inv(linalg.cholesky(np.atleast_2d(np.cov(found.T)), lower=True))
        gap, slopes = found.mean(axis=0) - self.observed, np.zeros((self.size, len(whitener)))
        spans = (np.abs(point) + 1e-8) / 4
        return Tangent(point, standing(found, self.observed), gap, whitener, slopes, spans)

    def step(self, here, radius, start, free):
        residual = here.whitener @ here.gap + (start - here.point) @ here.slopes
        gradient = here.slopes @ residual
        free = free & np.where(gradient > 0, start > self.corners[0], start < self.corners[1])
        steps = here.steps(linalg.norm(residual) / (2 * radius), free)
        point = np.clip(start - steps @ (gradient * free) @ steps, *self.corners)
        new, spans = self.fit(point), here.spans_at(point)
        probes = 0.1 * np.where(2 * point < self.corners.sum(axis=0), spans, -spans)
        means = np.array([self.releases(point + d).mean(axis=0) for d in np.diag(probes)])
        slopes = (means - self.observed - new.gap) / probes[:, None] @ new.whitener.T
        return new._replace(slopes=slopes, spans=spans)

    def scan(self):
        count = 64 * self.size
        together = np.linspace(np.zeros(self.size), 1, count)
        apart = np.interp(self.rng.random(together.shape), [1 / 3, 1], [0, 1])
        zooms = 1e-8 ** np.vstack([0 * together, 0 * together, together, apart])
        shares = qmc.Halton(self.size, seed=0).random(len(zooms))
        return [self.fit(point) for point in zooms * (self.corners[0] + shares)]

    def along_axes(self, start):
        for axis in np.eye(self.size, dtype=bool):
            zooms = 1e-8 ** np.interp(self.rng.random((32, 1)), [1 / 3, 1], [0, 1])
            values = zooms * (self.corners[0] + self.rng.random((32, 1)))
            trials = map(self.fit, np.where(axis, values, start.point))
            start = min(start, *trials, key=Tangent.misfit)
        return start

    def descend(self, here):
        """Unlike jaxcnd's, a start stops by itself, and does not wait for the others."""
        radius, idle = 0.5, 0
        for _ in range(100):
            trial = self.step(here, radius, here.point, True)
            before, now = here.misfit(), here.misfit(trial)
            if np.any(here.slopes.any(axis=1) & ~trial.slopes.any(axis=1)):
                now = max(now, trial.misfit())
            if now <= before:
                here = trial
            elif np.all(np.abs(trial.point - here.point) <= 0.1 * here.spans):
                here = here._replace(slopes=trial.slopes, spans=trial.spans)
            radius = min(radius * (2 if now <= before else 0.25), 64)
            idle = 0 if before - now > 0.003 * (1 + now) else idle + 1
            if idle == 5:
                break
        return here

    def walk(self, accepted, outward):
        axis, free = np.flatnonzero(outward)[0], outward == 0
        latest, stride, refits = accepted, 2 * accepted.spans[axis], 0
        for _ in range(200):
            goal = np.clip(accepted.point + stride * outward, *self.corners)
            least = 0.05 * min(accepted.deviations()[axis], accepted.spans[axis])
            if stride <= least or goal[axis] == accepted.point[axis]:
                break
            trial = self.step(latest, 16, np.where(free, latest.point, goal), free)
            if trial.standing >= self.needed:
                accepted, latest, stride, refits = trial, trial, 2 * stride, 0
            elif refits < 3 and (not refits or 2 * trial.misfit() < latest.misfit()):
                latest, refits = trial, refits + 1
            else:
                latest, stride, refits = accepted, stride / 4, 0
        return accepted

    def score(self, points, standings, outward):
        return np.where(standings >= self.needed, points @ outward, standings - self.needed - 2)

    def evolve(self, points, scores, steps, outward):
        rng, size, climbs = self.rng, self.size, 12 * self.size + 8
        for turn in range(climbs + 32 // size):
            order, directions = np.argsort(-scores), rng.normal(size=(16, size))
            if turn < climbs:
                leaders = points[order[rng.integers(4, size=16)]]
                starts = points + rng.random((16, 1)) * (leaders - points)
                gaps = np.subtract(*points[rng.integers(16, size=(2, 16))])
                stretch, jitter = np.exp(rng.uniform(np.log([0.3, 0.003]), np.log(2), (16, 2))).T
                moves = stretch * gaps.T + jitter * (directions @ steps).T / size**0.5
            else:
                starts, distances = points[order[0]], 0.25 * rng.random(16)
                moves = distances * (directions @ steps).T / linalg.norm(directions, axis=1)
            moves = (moves * np.where(outward @ moves < 0, -1, 1)).T
            trials = np.clip(starts + moves, *self.corners)
            standings = np.array([standing(self.releases(p), self.observed) for p in trials])
            new = self.score(trials, standings, outward)
            points = np.where((new >= scores)[:, None], trials, points)
            scores = np.maximum(new, scores)
        return scores.max()

    def interval(self):
        scanned = self.scan()
        starts = sorted(scanned, key=Tangent.misfit)[:16]
        settled = [self.descend(self.along_axes(start)) for start in starts]

        def score(found, outward):
            return self.score(found.point, found.standing, outward)

        directions = np.vstack([-np.eye(self.size), np.eye(self.size)])
        walked = [self.walk(max(settled, key=lambda x: score(x, d)), d) for d in directions]
        points, standings, *_ = zip(*walked, *settled, *scanned, strict=True)
        points, standings, reaches = np.array(points), np.array(standings), []
        for guide, outward in zip(walked, directions, strict=True):
            scores = self.score(points, standings, outward)
            best = np.argsort(-scores)[:16]
            reaches.append(self.evolve(points[best], scores[best], guide.steps(1.0), outward))
        return self.origin + np.reshape(reaches, (2, -1)) * [[-1], [1]] * self.width
