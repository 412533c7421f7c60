"""An import path that a released manual taught, and whose module now lives elsewhere.

``from morbdo.model.distributions import Family`` gives `morbdo.probability.distributions.Family`. The other
paths of that manual still lead to their own modules.
"""

import sys

from morbdo.probability import distributions

sys.modules[f"{__name__}.distributions"] = distributions
