import gc


def pytest_collection_finish():
    """The modules and the collected tests last for the whole run, so spare the collector them."""
    gc.freeze()
    gc.set_threshold(50_000)
