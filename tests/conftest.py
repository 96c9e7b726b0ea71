import gc
import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the test processes have a core each


def pytest_collection_finish():
    gc.freeze()  # or each full collection would look through all that the libraries loaded
