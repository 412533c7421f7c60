"""How good and how safe designs are, by a problem's own formulas. None of morbdo's algorithms takes part."""

import functools
import inspect

import numpy as np
from scipy import optimize, special, stats

import morbdo

POINTS = 2_000  # on the sphere of each design: 0.2° apart in two dimensions, and starts for a climb in more
NEAR = 0.5  # of a constraint's range over the sphere: with more room than this, no climb would reach failure
MOST_CONSTRAINTS = 12  # climbed at each design, nearest to failure first; no case has more that bind
CLIMBS, TRIES = 30, 4  # steps of a climb, and random points in each; the last steps are a thousandth of β
SIMPLEX = 0.1  # in u: the first steps of the polish, which are long enough to cross an edge
POLISHING_RAYS = 150  # suffice in a few dimensions; in more, the climb along the gradient does the work
DIFFERENCE = 1e-4  # in u: the step of a gradient
BEYOND = 0.5  # in β: failure is not sought farther than this outside the sphere
ROUND_OFF = 1e-9  # by which a constraint that is held at the means may be exceeded
EQUALITY = 1e-6  # of its limit: by which an equality may be missed
SAMPLES = 400_000  # give a sampled β to 0.003 in two dimensions, and to 0.01 in a dozen
SAFE_CORE = 0.85  # of β: samples are drawn outside this radius, once the search has found no failure within
NO_VALUE = 1e100  # g where the model gives none, which counts as failure


class TrueModel:
    """A problem whose functions all take batches and are not coupled, as functions of designs and of u."""

    def __init__(self, problem):
        self.problem = problem
        self.random = [
            name
            for name, variable in problem.variables.items()
            for _ in range(getattr(variable, "size", None) or 1)
            if _scatters(variable)
        ]
        # Correlations are those of the normals, which is right for normal variables alone.
        correlation = np.eye(len(self.random))
        for pair, value in problem.correlation.items():
            i, j = map(self.random.index, pair)
            correlation[i, j] = correlation[j, i] = value
        self._mixing = np.linalg.cholesky(correlation)
        self._constraints = [
            each if isinstance(each, morbdo.Constraint) else morbdo.Constraint(each)
            for each in problem.constraints.values()
        ]

    def objectives(self, X):
        """designs × objectives, at the means, with those that are maximised negated."""
        known = self._variables(X, None)
        return np.column_stack(
            [
                -self._value(each.source, known)
                if isinstance(each, morbdo.Maximize)
                else self._value(each, known)
                for each in self.problem.objectives.values()
            ]
        )

    def limit_states(self, X, u):
        """points × constraints: g of those that have the run's target, for rows of designs and of u."""
        known = self._variables(np.broadcast_to(X, (len(u), np.shape(X)[-1])), u)
        with np.errstate(all="ignore"):
            g = np.vstack([self._g(each, known) for each in self._constraints if not _at_the_means(each)]).T
        return np.nan_to_num(g, nan=NO_VALUE, posinf=NO_VALUE, neginf=-NO_VALUE)

    def holds_at_the_means(self, X, beta):
        """Whether all designs meet the equalities, and the constraints whose target is zero."""
        known = self._variables(X, None)
        for each in self._constraints:
            if each.equals is not None:
                if not np.allclose(self._value(each.source, known), each.equals, rtol=EQUALITY):
                    return False
            elif (_at_the_means(each) or not beta) and not (self._g(each, known) <= ROUND_OFF).all():
                return False
        return True

    def _variables(self, X, u):
        """Name → values with the points along the last axis; the means if u is None."""
        columns, known = iter(np.transpose(X)), {}
        normals = None if u is None else iter(self._mixing @ u.T)

        def take(rows, variable):
            size = getattr(variable, "size", None)
            return np.array([next(rows) for _ in range(size)]) if size else next(rows)

        for name, variable in self.problem.variables.items():
            if isinstance(variable, morbdo.Catalogue):
                rows = take(columns, variable).astype(int)
                known |= {column: values[rows] for column, values in variable.columns.items()}
                continue
            if isinstance(variable, morbdo.Design):
                family, mean = variable.distribution, take(columns, variable)
                std = _common(variable.std) or _common(variable.cov) * mean
            else:
                family, std = type(variable), _common(getattr(variable, "std", None))
                shape = (variable.size, len(X)) if getattr(variable, "size", None) else len(X)
                mean = np.full(shape, _common(getattr(variable, "mean", variable)))
            scattered = normals is not None and _scatters(variable)
            known[name] = _quantile(family, take(normals, variable), mean, std) if scattered else mean
        return known

    def _value(self, source, known):
        """That of a function, a name or a number. Quantities found on the way are added to `known`."""
        if callable(source):
            names = _arguments(source)
            if names is None:
                return source(**{name: known[name] for name in self.problem.variables})
            return source(*(self._value(name, known) for name in names))
        if not isinstance(source, str):
            return source
        if source not in known:
            for key, function in {**self.problem.objectives, **self.problem.quantities}.items():
                if key == source and function != source:
                    known[source] = self._value(function, known)
                elif isinstance(key, tuple) and source in key:
                    known.update(zip(key, self._value(function, known), strict=True))
        return known[source]

    def _g(self, constraint, known):
        value = self._value(constraint.source, known)
        if constraint.lower is None:
            return value - self._value(constraint.upper or 0, known)
        below = self._value(constraint.lower, known) - value
        if constraint.upper is None:
            return below
        return np.maximum(below, value - self._value(constraint.upper, known))


def _common(parameter):
    """A parameter that all elements of an array share, or zero where there is none."""
    (value,) = np.unique(0.0 if parameter is None else parameter)
    return float(value or 0)


def _scatters(variable):
    return any(_common(getattr(variable, name, None)) for name in ("std", "cov"))


def _at_the_means(constraint):
    return constraint.equals is not None or constraint.beta == 0


@functools.cache
def _arguments(function):
    """The names that a function reads, or None if it takes all variables by keyword."""
    parameters = inspect.signature(function).parameters
    return None if any(each.kind is each.VAR_KEYWORD for each in parameters.values()) else list(parameters)


def _quantile(family, z, mean, std):
    if family is morbdo.Normal:
        return mean + std * z
    if family is morbdo.LogNormal:
        variance = np.log1p((std / mean) ** 2)
        return mean * np.exp(np.sqrt(variance) * z - variance / 2)
    if family is morbdo.Gumbel:
        return mean - std * np.sqrt(6) / np.pi * (np.euler_gamma + np.log(-special.log_ndtr(z)))
    raise NotImplementedError(f"The judge does not know {family.__name__} variables.")


def _unit(u):
    return u / (np.linalg.norm(u, axis=-1, keepdims=True) + 1e-300)


def least_index(model, X, beta):
    """The least distance from the origin to failure, over all designs and constraints.

    The highest of many points on each design's sphere climb to the constraints' maxima. Failure is then
    sought along the rays through those, and SciPy refines the nearest. It is exact where it is close to β.
    """
    rng = np.random.default_rng(0)
    directions = _unit(rng.standard_normal((POINTS, len(model.random))) ** rng.choice([1, 3], (POINTS, 1)))
    starts = [(x, *start) for x in X for start in _starts(model, x, beta, directions)]
    if not starts:
        return beta + BEYOND
    designs, constraints, u = map(np.array, zip(*starts, strict=True))

    def g(points, rows=slice(None)):
        """rows × points: each row's own constraint at its own design."""
        count = points.shape[1]
        table = model.limit_states(np.repeat(designs[rows], count, axis=0), np.concatenate(points))
        return table[np.arange(len(table)), np.repeat(constraints[rows], count)].reshape(-1, count)

    u = _climb(g, u, beta, rng)
    distances = _first_failure(g, _unit(u), beta)
    # A ray through the edge of a step leaves failure at once, however deep that is. So the highest point is
    # refined as well as the nearest.
    rows = {distances.argmin(), g(u[:, None]).argmax()}
    return float(min(_polish(functools.partial(g, rows=[row]), u[row], beta) for row in rows))


def _starts(model, x, beta, directions):
    """For each constraint that is near failure: its highest point, and the highest 60° or more from that."""
    size = directions.shape[1]
    about_origin = model.limit_states(x, DIFFERENCE * np.eye(size + 1, size))
    steepest = _unit((about_origin[:-1] - about_origin[-1]).T)
    u = beta * np.vstack([directions, steepest[steepest.any(axis=1)]])
    g = model.limit_states(x, u)
    room = -g.max(axis=0) / (np.ptp(g, axis=0) + ROUND_OFF)
    for constraint in np.argsort(room)[:MOST_CONSTRAINTS]:
        if room[constraint] < NEAR:
            highest = u[g[:, constraint].argmax()]
            yield constraint, highest
            yield constraint, u[np.where(u @ highest < beta**2 / 2, g[:, constraint], -np.inf).argmax()]


def _climb(g, u, beta, rng):
    """Move each row over the sphere, along the gradient or at random, whichever gains more."""
    rows, size = np.arange(len(u)), u.shape[1]
    for step, length in enumerate(beta * np.geomspace(0.5, 1e-3, CLIMBS)):
        here = u[:, None]
        trials = [here, here + length * _unit(rng.standard_normal((len(u), TRIES, size)))]
        if step % 3 == 0:
            uphill = beta * _unit(g(here + DIFFERENCE * np.eye(size)) - g(here))[:, None]
            trials += [uphill + share * here for share in (1e-6, 1, 4)]
        points = beta * _unit(np.concatenate(trials, axis=1))
        u = points[rows, g(points).argmax(axis=1)]
    return u


def _first_failure(g, rays, beta):
    """The distance along each ray to the first point that fails, by a scan that is refined three times."""
    low, width = np.zeros(len(rays)), beta + BEYOND
    fractions = np.linspace(0, 1, 41)
    for _ in range(4):
        radii = low[:, None] + width * fractions
        fails = g(radii[..., None] * rays[:, None]) > 0
        fails[:, -1] = True
        high = radii[np.arange(len(rays)), fails.argmax(axis=1)]
        width *= fractions[1]
        low = np.maximum(high - width, 0)
    return high


def _polish(g, u, beta):
    """The least distance to failure in the directions about u, by a method that needs no gradient."""

    def distance(v):
        return _first_failure(g, _unit(v)[None], beta)[0]

    simplex = u + SIMPLEX * np.eye(len(u) + 1, len(u), k=-1)
    options = {"initial_simplex": simplex, "maxfev": POLISHING_RAYS, "xatol": 1e-3, "fatol": 1e-5}
    return optimize.minimize(distance, u, method="Nelder-Mead", options=options).fun


def sampled_index(model, X, beta, system):
    """The least −Φ⁻¹(pf) over the designs: of each constraint, or with `system` of any failing.

    The samples are always the same, so two designs are compared far more closely than either is measured.
    """
    rng, size = np.random.default_rng(0), len(model.random)
    core = min(SAFE_CORE * beta, least_index(model, X, beta))
    outside = stats.chi2.sf(core**2, size)
    quantiles = np.linspace(0, 1, 2_001)[1::2]
    radii = np.resize(np.sqrt(stats.chi2.isf(outside * quantiles, size)), SAMPLES)
    u = radii[:, None] * _unit(rng.standard_normal((SAMPLES, size)))
    worst = 0.0
    for x in X:
        fails = np.vstack([model.limit_states(x, part) > 0 for part in np.array_split(u, 20)])
        worst = max(worst, (fails.any(axis=1) if system else fails).mean(axis=0).max())
    return float(stats.norm.isf(outside * worst))
