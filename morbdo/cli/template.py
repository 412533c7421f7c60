"""A cantilever beam: light against stiff, without yielding. Replace it with your own problem.

Look it over:   morbdo check THIS_FILE.py
Solve it with:  morbdo run THIS_FILE.py --beta 2 3 --verify
"""

from numpy import ndarray

import morbdo

# A function takes what it needs by name: any variable or quantity. It gets arrays, one entry a point;
# one written for plain numbers (math.sqrt, if, max) works too.


def stress(load: ndarray, length: ndarray, width: ndarray, height: ndarray) -> ndarray:
    return 6 * load * length / (width * height**2)


def deflection(load: ndarray, length: ndarray, E: ndarray, width: ndarray, height: ndarray) -> ndarray:
    return 4 * load * length**3 / (E * width * height**3)


# morbdo looks for this name.
problem = morbdo.ReliabilityProblem(
    variables={
        # Design variables, with their bounds. With std= or cov= one is random, and its mean is chosen.
        # Design(1, 9, integer=True) and Design(choices=[20, 25, 32]) are discrete, and size=10 makes an
        # array.
        "width": morbdo.Design(20, 60, std=0.3),
        "height": morbdo.Design(40, 160, std=0.3),
        # Random parameters, by mean and standard deviation: Normal, LogNormal, Gumbel, Weibull, Gamma.
        # Uniform(lower, upper) and the continuous distributions of scipy.stats work too.
        # LogNormal.fit("tests.csv") takes the parameters from measurements.
        "load": morbdo.Normal(5000, 600),
        "strength": morbdo.LogNormal(300, cov=0.07),
        "E": morbdo.Normal(210e3, 6e3),
        # A constant.
        "length": 1000,
    },
    # Values that other functions use. Each is computed once a point.
    quantities={"stress": stress},
    # One objective or more, minimised at the means. To maximise one, wrap it in morbdo.Maximize.
    objectives={
        "mass": lambda width, height, length: 7.85e-6 * width * height * length,
        "deflection": deflection,
    },
    constraints={
        # Safe where the function is at most zero. Each must hold with the target reliability.
        "yielding": lambda stress, strength: stress - strength,
        # A limit can also be stated. beta= sets a constraint's own target; 0 takes it at the means.
        "slenderness": morbdo.Constraint(lambda width, height: height / width, upper=4, beta=0),
    },
    # For tables and plots only; nothing is converted.
    units={"width": "mm", "height": "mm", "mass": "kg", "deflection": "mm"},
)
