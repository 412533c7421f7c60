"""The setting and the outcome of one front."""

from morbdo.optimize.outcome import Outcome as Outcome
from morbdo.optimize.state import Setting as Setting
