import gc


def pytest_collection_finish():
    """Torch and the frameworks hold millions of objects, which each full collection would visit."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 50)
