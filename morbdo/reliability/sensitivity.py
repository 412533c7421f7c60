"""What drives a constraint's index: the importance of each variable, and derivatives by its parameters."""

from morbdo.arrays import Floats, directions
from morbdo.evaluation.model import Model
from morbdo.problem.space import Space
from morbdo.reliability.planes import Planes


def importance(model: Model, X: Floats, planes: Planes) -> Floats:
    """FORM's importance factors, shape (planes, k). A row sums to 1, or is zero for a plane without a normal.

    For independent variables they are α². With correlation the axes of u are mixtures that depend on the
    order of the variables, so the shares are those of the MPP in the variables' own standard normals, as
    in OpenTURNS. A variable that the constraint does not depend on has none.
    """
    transform = model.space.transform
    own = transform.in_marginal_normals(X[planes.points.owner], planes.normal)
    if transform.correlated:
        reads = model.problem.graph.reads[planes.points.constraint]
        own *= transform.columns_behind(reads)[:, transform.random_columns]
    return directions(own) ** 2


def index_derivatives(space: Space, X: Floats, u: Floats, normal: Floats) -> tuple[Floats, Floats]:
    """The derivatives of the index by each random variable's mean, and by its standard deviation.

    Each row is a plane with its design X, its MPP `u` and its unit `normal`. For a parameter θ of a variable
    x, ∂β/∂θ = −(∂g/∂x) (∂x/∂θ) / ‖∇g‖ with u held. Both results have shape (planes, k).
    """
    falls = space.transform.variable_gradient(X, u, normal)  # of the index, for a unit of each variable
    by_mean, by_deviation = space.transform.parameter_derivatives(X, u)
    return 0.0 - falls * by_mean, 0.0 - falls * by_deviation
