"""The values of the reliability index β that have a fixed meaning throughout the package."""

#: The target of a run for which the user states none.
DEFAULT_BETA = 3.0
#: Failure is sought out to this distance in u, or to two beyond the target if that is farther. Φ(−8) is
#: 6e-16, and a model need not work at such inputs. A greater index is extrapolated from a tangent plane.
HORIZON = 8.0
#: The greatest index that has a probability: Φ(−β) underflows a float soon after it.
LARGEST_INDEX = 37.0
