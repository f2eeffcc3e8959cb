import gc
import os

os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"  # or each of TRL's trainers would call the Hub


def pytest_collection_finish():
    """Torch and the frameworks hold millions of objects, which each full collection would visit."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 50)
