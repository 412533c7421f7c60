"""The names by which the public functions know the surrogate."""

from morbdo.surrogate.study import SAMPLING_COV as COV
from morbdo.surrogate.study import SurrogateStudy as Study
from morbdo.surrogate.study import open_refined, open_study, suggest_surrogate

__all__ = ["COV", "Study", "open_refined", "open_study", "suggest_surrogate"]
