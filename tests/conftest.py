import re

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = ["result_fixtures"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """A `MorbdoWarning` fails a test, unless the test names a part of its text in ``may_warn``."""
    for item in items:
        for mark in item.iter_markers("may_warn"):
            for text in mark.args:
                item.add_marker(
                    pytest.mark.filterwarnings(f"ignore:.*{re.escape(text)}:morbdo.MorbdoWarning")
                )
