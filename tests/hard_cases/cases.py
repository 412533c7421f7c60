"""The hard cases: for each a problem, the options of `solve`, and the right answer where one is known."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import moocore
import numpy as np
import outside
import risk_problems
from scipy import stats

import support
from hard_cases import problems, rough
from hard_cases.problems import slowed
from morbdo import Evolution, Gradient, ReliabilityProblem, pointwise
from support import EXAMPLES, builtin

CORNER = 1.1  # the reference point of a hypervolume, in objectives that are scaled to the ends of the front

PARABOLOIDS = {
    "calibrated_paraboloid": (20, 0.1),
    "calibrated_convex_100": (100, 0.1),
    "calibrated_concave_100": (100, -0.1, 4.5),
}

#: The most evaluations that a case may take in the tests. Unlike a row, a ceiling is not moved by recording.
CEILINGS = {
    **dict.fromkeys(
        ["two_bar_truss", "two_bar_truss_2", "two_bar_truss_2.6", "constr", "curved_boundary"], 15_000
    ),
    **dict.fromkeys(["two_bar_truss_gradient", "constr_gradient", "curved_boundary_gradient"], 4_000),
    **dict.fromkeys(["two_bar_truss_unpolished", "constr_unpolished", "curved_boundary_unpolished"], 27_000),
    "three_limit_states": 800,
    "hock_schittkowski": 3_000,
    "speed_reducer": 2_400,
    "three_limit_states_joint": 540,
    "hock_schittkowski_joint": 2_700,
    "speed_reducer_joint": 1_500,
    "calculix_truss": 1_500,
    "cre21_truss": 25_000,
    "cre21_truss_gradient": 25_000,
    "ten_bar_scalars": 26_000,
    "damper": 10_000,
    "short_fields": 6_000,
    "segments": 9_000,
    "fan": 3_000,
    "own_variables": 17_500,
    **dict.fromkeys(PARABOLOIDS, 199_999),
    **dict.fromkeys(["surrogate_bar", "surrogate_bar_pma", "surrogate_bar_ria"], 15),
    "surrogate_front": 50,
    "surrogate_three_functions": 40,
    "surrogate_coupled": 40,
    "surrogate_objective": 40,
    "surrogate_array": 30,
    "surrogate_noise": 120,
    "surrogate_calibrated": 80,
    "surrogate_system": 120,
}

#: Cases that a test elsewhere gets from `table.checked`, so that `test_table` leaves them out.
TESTED_ELSEWHERE = {
    *CEILINGS,
    "calibrated_car",
    "capped_1500",
    "greatest_stress",
    "re23_vessel",
    "surrogate_crash_region",
    "surrogate_far_mode",
    "surrogate_flaky",
    "surrogate_portal",
    "surrogate_propped",
    "surrogate_resonance",
    "surrogate_roof",
    "surrogate_valleys",
}

#: Cases that only the script runs, since they would take a third of the time of `test_table`.
TOO_DEAR_TO_TEST = {"system_shares", "surrogate_close_mode", "ten_bar"}

#: Cases whose count or optimum moves by more than the table allows when only the round-off changes, as
#: between the kernels of OpenBLAS. The tests must pass on any processor, so they hold these to their rows in
#: safety alone. The script, which is for comparing two versions on one machine, makes no exception.
ERRATIC = {
    "three_limit_states",
    "three_limit_states_joint",
    "damper",
    "short_fields",
    "system_rivals",
    "tanaka",
    "surrogate_array",
    "surrogate_calibrated",
    "surrogate_close_mode",
    "surrogate_flaky",
    "surrogate_noise",
    "surrogate_crash_region",
    "surrogate_portal",
    "surrogate_propped",
    "surrogate_roof",
}


#: Models that are hard on a surrogate: the problem, its optimum, and the slow function's key in `calls`.
ROUGH = {
    "propped": (rough.propped_cantilever(), 25.078, "stress, reaction"),
    "oscillators": (rough.tuned_oscillators(), 22.288, "response"),
    "portal": (problems.portal_frame(), 725.98, "g"),
    "storeys": (rough.five_storeys(), 7.8158, "response"),
    "resonance": (rough.beyond_resonance(), -40.48, "response"),
    "valleys": (rough.three_valleys(), -15.13, "height"),
}
DEAR_ROUGH = {"oscillators", "storeys"}


@dataclass(frozen=True)
class Reference:
    """The two ends of a front, with maximised objectives negated, and the hypervolume of the exact front.

    Where that is not known, the ends only set the scale, and the ratio is to the whole box.
    """

    first: tuple[float, float]
    last: tuple[float, float]
    volume: float = CORNER**2

    def ratio(self, F):
        ends = np.array([self.first, self.last])
        scaled = (F - ends.min(axis=0)) / np.ptp(ends, axis=0)
        return moocore.hypervolume(scaled, ref=[CORNER, CORNER]) / self.volume


@dataclass(frozen=True)
class Case:
    """One call of `solve`, and what is needed to judge it."""

    name: str
    tags: str  #: words that select it; one tagged ``slow`` runs only when it is asked for
    problem: ReliabilityProblem
    known: float | Reference | None = None  #: the optimum, negated if it is maximised, or the front
    options: dict = field(default_factory=dict)
    beta: float = 3.0
    #: What the judge evaluates, if `problem` is slow, coupled or noisy, or has statistics as objectives.
    truth: ReliabilityProblem | None = None
    #: The exact failure probability of a design, where the judge would otherwise sample it.
    pf: Callable[[np.ndarray], float] | None = None
    #: Keys of `calls`, of which the greatest count is taken; by default the sum for all the constraints.
    counted: tuple[str, ...] = ()

    def evaluations(self, front):
        return max((front.calls[name] for name in self.counted), default=front.constraint_calls)


def exact(name):
    return Reference(*(outside.FRONTS.get(name) or support.FRONTS[name, 3]))


def traced(points=100, **options):
    return {"search": Gradient(points), **options}


def independent(x):
    """The probability that any of several standard normals exceeds its element of x."""
    return 1 - stats.norm.cdf(x).prod()


def built_in():
    """Every problem that ships with morbdo, and each method."""
    truths = {
        "two_disciplines": problems.two_disciplines_solved(),
        "coupled_limit_states": builtin("three_limit_states"),
    }
    for name, optimum in EXAMPLES.items():
        yield Case(name, "builtin", builtin(name), optimum, truth=truths.get(name))
    yield Case("short_column", "builtin", builtin("short_column"), 216.7125, beta=2.5)
    for name in ("two_bar_truss", "constr", "curved_boundary"):
        yield Case(name, "builtin front", builtin(name), exact(name))
        yield Case(f"{name}_gradient", "builtin front", builtin(name), exact(name), traced())
        unpolished = {"search": Evolution(polish=False)}
        yield Case(f"{name}_unpolished", "search front", builtin(name), exact(name), unpolished)
    for beta in (2, 2.6):
        front = Reference(*support.FRONTS["two_bar_truss", beta])
        yield Case(f"two_bar_truss_{beta}", "builtin front", builtin("two_bar_truss"), front, beta=beta)
    for name in ("three_limit_states", "hock_schittkowski", "speed_reducer"):
        yield Case(f"{name}_joint", "builtin", problems.with_its_objective(name), EXAMPLES[name])
    car = Reference((29.322, 27.374), (34.634, 22.081))
    yield Case("car_side_impact", "builtin front mpp", builtin("car_side_impact"), car, traced(12))
    yield Case(
        "ten_bar",
        "builtin front array",
        builtin("ten_bar"),
        exact("ten_bar"),
        traced(12),
        truth=problems.ten_bar_in_batches(),
        counted=("stress, tip",),
    )
    yield Case(
        "calculix_truss",
        "builtin front noise slow",
        builtin("calculix_truss"),
        exact("two_bar_truss"),
        traced(20),
        truth=builtin("two_bar_truss"),
        counted=("stress, sag",),
    )
    yield Case(
        "stepped_beam",
        "builtin front surrogate slow",
        builtin("stepped_beam"),
        Reference((6.505, 1.595), (16.956, 0.5695)),
        traced(12, surrogate=True),
        truth=problems.stepped_beam_by_superposition(),
        counted=("sag, inner_stress, outer_stress",),
    )
    curved = builtin("curved_boundary"), exact("curved_boundary")
    yield Case("curved_boundary_pma", "method front", *curved, {"search": Evolution(30), "method": "pma"})
    yield Case("curved_boundary_ria", "method front", *curved, traced(12, method="ria"))
    for name, method in [("hock_schittkowski", "sora"), ("speed_reducer", "ria")]:
        yield Case(f"{name}_{method}", "method", builtin(name), EXAMPLES[name], {"method": method})


def searches():
    """Loose bounds, discrete variables, equalities, noise and fronts in pieces."""
    yield Case("cre21_truss", "search front loose", outside.cre21_truss(), exact("cre21_truss"))
    yield Case(
        "cre21_truss_gradient", "search front loose", outside.cre21_truss(), exact("cre21_truss"), traced()
    )
    yield Case(
        "ten_bar_scalars",
        "search front",
        outside.ten_bar(),
        exact("ten_bar"),
        traced(),
        truth=problems.ten_bar_in_batches(),
        counted=(", ".join(*outside.ten_bar().quantities),),
    )
    yield Case("loose_product", "search loose", problems.loose_product(), 2 * 13**0.5)
    yield Case("welded_beam", "search front", outside.welded_beam(), exact("welded_beam"), traced(20))
    yield Case("osy", "search front", outside.osy(), exact("osy"), traced(30))
    yield Case(
        "tanaka", "search front", problems.tanaka(), Reference((0.0924, 1.0407), (1.0407, 0.0924)), traced(30)
    )
    brief = {"search": Evolution(12, 10)}
    yield Case("re23_vessel", "search front discrete", outside.re23_vessel(), exact("re23_vessel"), brief)
    yield Case("sections", "search discrete array", *problems.sections(4), {"search": Evolution(20, 30)})
    yield Case("coil_spring", "search discrete", problems.coil_spring(), 0.012666, beta=0)
    shares = Reference((0.2, 2 / 3), (0.6, 0.4), CORNER**2 - 1 / 3)
    yield Case("blend", "search front equality", problems.blend(), shares, {"search": Evolution(20, 30)})
    rounded = problems.cantilever(lambda g, w, X: np.round(g, 5))
    yield Case("rounded_output", "search noise", rounded, 9.5203, truth=problems.cantilever())
    noisy = slowed(problems.cantilever(lambda g, w, X: g + 1e-4 * problems.noise(g)))
    yield Case("noisy_output", "search noise", noisy, 9.5203, truth=problems.cantilever())


def most_probable_points():
    """Several MPPs, kinks, steps, poles and arrays of constraints."""
    beam = outside.OPTIMA["segments"]
    yield Case("damper", "mpp kink", outside.damper(), outside.OPTIMA["damper"])
    yield Case("greatest_stress", "mpp kink", problems.greatest_stress(), beam)
    yield Case("curved_ridge", "mpp kink", problems.curved_ridge(), -2.161)
    yield Case("roof", "mpp kink", problems.roof(), 284.71)
    yield Case("portal_frame", "mpp kink", problems.portal_frame(), 725.98)
    panel = Reference((3.687, 16.667), (5.362, 5.0))
    yield Case("panel", "mpp kink front", rough.stiffened_panel(), panel, traced(12))
    yield Case("short_fields", "mpp step", problems.short_fields())
    yield Case("plate", "mpp step", problems.plate(39))
    yield Case("slanted_step", "mpp step", *problems.slanted_step())
    yield Case("strut", "mpp pole", problems.strut())
    yield Case("amplified", "mpp pole", problems.amplified())
    # Only the first element of each height can fail first, so ten elements are the truth about any number.
    yield Case(
        "segments",
        "mpp array",
        problems.segments(500),
        beam,
        truth=risk_problems.beam(10)[0],
        counted=("stress",),
    )
    fan, _ = problems.fan()
    yield Case("fan", "mpp array front", slowed(fan), Reference((0.64, 2), (2, 0.64)), traced(25), truth=fan)
    yield Case("own_variables", "mpp array", problems.own_variables(120), 3 * np.hypot(1, 0.05))


def probabilities():
    """Targets for a system, and calibration. These are judged by their true failure probabilities."""
    system, calibrated = {"system": True}, {"calibrate": True}
    yield Case("system_separate", "system", problems.separate_modes(), 344.029, system, pf=independent)
    problem, pf = risk_problems.alike(5)
    yield Case("system_correlated", "system array", problem, 3.41208, system, pf=lambda x, pf=pf: pf(x[0]))
    yield Case("system_speed_reducer", "system", builtin("speed_reducer"), 3042.26, system)
    ends = Reference((12.66, 13.29), (13.29, 12.66))
    rivals = problems.rival_objectives()
    yield Case("system_rivals", "system front", rivals, ends, traced(8, **system), pf=independent)
    ends = Reference((18.3, -0.89), (21.7, -7.59))
    yield Case("system_shares", "system front", problems.shifting_shares(), ends, traced(12, **system))
    example = builtin("three_limit_states")
    yield Case("system_calibrated", "system calibration", example, 6.82320, system | calibrated)
    yield Case("calibrated_example", "calibration", example, 6.72892, calibrated)
    yield Case("calibrated_car", "calibration mpp", problems.lightest_car(), None, calibrated)
    curved = builtin("curved_boundary"), exact("curved_boundary")
    yield Case("calibrated_front", "calibration front", *curved, traced(8, **calibrated))
    for name, shape in PARABOLOIDS.items():
        problem, pf = risk_problems.paraboloid(*shape)
        yield Case(name, "calibration", problem, None, calibrated, pf=lambda x, pf=pf: pf(x[0]))


def capped():
    """Caps that allow a front to grow, two designs, one design moved to safety, or most of a search."""
    truss = problems.slow_truss(), exact("two_bar_truss")
    about = {"truth": builtin("two_bar_truss"), "counted": ("y, b",)}
    yield Case("capped_1500", "capped front", *truss, {"max_calls": 1500}, **about)
    yield Case("capped_430", "capped front", *truss, traced(8, max_calls=430), **about)
    yield Case("capped_220", "capped front", *truss, traced(8, max_calls=220), **about)
    yield Case(
        "capped_system", "capped system front", *truss, traced(8, max_calls=1200, system=True), **about
    )
    problem = problems.in_one_function("hock_schittkowski")
    optimum = EXAMPLES["hock_schittkowski"]
    yield Case("capped_optimum", "capped", slowed(problem), optimum, {"max_calls": 1500}, truth=problem)


def robust():
    """Quantiles, means and deviations as objectives."""
    problem, truth = problems.turning_quantile()
    yield Case("turning_quantile", "robust", problem, None, truth=truth, counted=("cost",))
    problem, truth = problems.quadratic_loss()
    yield Case("quadratic_loss", "robust", problem, 0.02 * (1 + 8**0.5), truth=truth, counted=("loss",))
    problem, truth = problems.mass_against_scatter()
    ends = Reference((3.311, 1.047), (8.0, 0.5154))
    yield Case("mass_against_scatter", "robust front", problem, ends, traced(10), truth=truth)


def surrogates():
    """Smooth models, hidden modes, ripples, noise and crashes. Only the slow function's runs count."""

    def case(name, tags, truth, known, counted, problem=None, **options):
        problem, options = slowed(problem or truth), {"surrogate": True, **options}
        return Case(
            f"surrogate_{name}", f"surrogate {tags}", problem, known, options, truth=truth, counted=(counted,)
        )

    bar = problems.bar()
    yield case("bar", "", bar, 13, "stress")
    for method in ("pma", "ria"):
        yield case(f"bar_{method}", "method", bar, 13, "stress", method=method)
    example, on = builtin("three_limit_states"), {"surrogate": True}
    yield Case(
        "surrogate_three_functions",
        "surrogate",
        slowed(example),
        EXAMPLES["three_limit_states"],
        on,
        truth=example,
        counted=("g1", "g2", "g3"),
    )
    solved = problems.two_disciplines_solved()
    yield case("coupled", "", solved, EXAMPLES["two_disciplines"], "y12", builtin("two_disciplines"))
    bowl = problems.bowl()
    slow_bowl = support.restated(bowl, objectives={"cost": pointwise(bowl.objectives["cost"])})
    yield case("objective", "", bowl, None, "cost", slow_bowl)
    yield case("array", "array", problems.three_heights(), None, "stress")
    yield replace(case("system", "system", problems.twin_modes(), None, "g", system=True), pf=independent)
    curved = problems.in_one_function("curved_boundary")
    yield case("front", "front", curved, exact("curved_boundary"), "g1_found, g3_found", **traced(30))
    yield case("far_mode", "kink", problems.far_mode(), 3.4, "g")
    yield case("close_mode", "kink", problems.close_mode(), None, "g")
    yield case("roof", "kink", problems.roof(), 284.71, "g")
    for name, (problem, known, counted) in ROUGH.items():
        yield case(
            name, "rough slow" if name in DEAR_ROUGH else "rough", problem, known, counted, max_calls=400
        )
    yield case("pockets", "ripple", problems.sine_pockets(), None, "waves")
    noisy = problems.bar(lambda a, P: P / a + 0.1 * problems.noise(a, P))
    yield case("noise", "noise", bar, 13, "stress", noisy)
    flaky = problems.bar(lambda a, P: np.nan if a > 30 or problems.noise(a, P) > 0.8 else P / a)
    yield case("flaky", "crash", bar, 13, "stress", flaky)
    crashing = problems.bar(lambda a, P: np.where(P / a > 8, np.nan, P / a)[()])
    yield case("crash_region", "crash", crashing, 130 / 8, "stress")
    wavy = problems.bar(lambda a, P: P / a + 0.5 * np.sin(a) + (P / 130) ** 4 - 1)
    yield case("capped", "capped", wavy, None, "stress", max_calls=12)
    cosh = risk_problems.least(
        lambda d, u, v: u + 0.2 * np.cosh(v) - d, 2, 6, u=problems.STANDARD, v=problems.STANDARD
    )
    yield case("calibrated", "calibration", cosh, None, "g", calibrate=True)
    truss = problems.ten_bar_in_batches()
    yield case(
        "ten_bar",
        "front array slow",
        truss,
        exact("ten_bar"),
        "stress, tip",
        builtin("ten_bar"),
        **traced(12),
    )


GROUPS = built_in, searches, most_probable_points, probabilities, capped, robust, surrogates
CASES = {case.name: case for group in GROUPS for case in group()}


def select(words=()):
    """The cases with any of these names or tags, or all. A slow one needs its name, or the word ``slow``."""
    known = {word for case in CASES.values() for word in (case.name, *case.tags.split())}
    if unknown := set(words) - known:
        raise ValueError(f"No case has the name or tag {', '.join(sorted(unknown))}.")

    def wanted(case):
        tags = set(case.tags.split())
        if "slow" in tags:
            return case.name in words or "slow" in words
        return not words or case.name in words or bool(tags & set(words))

    return [case for case in CASES.values() if wanted(case)]
