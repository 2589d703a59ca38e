import os
import time

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_runtest_setup():
    """.ci/run names a time, in seconds since the epoch, from which no test starts."""
    if time.time() > float(os.environ.get("NSFORM_TEST_DEADLINE", "inf")):
        pytest.skip("this machine has no time left for it: make test runs it")
