import hypothesis
from seeds import SHIFT

hypothesis.settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
hypothesis.settings.load_profile("seeded")


def pytest_runtest_setup(item):
    test = getattr(item, "function", None)
    if SHIFT and hypothesis.is_hypothesis_test(test):
        hypothesis.seed(SHIFT)(test)
