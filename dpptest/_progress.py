"""Progress bars that show on a terminal and nowhere else."""

from typing import Any

#: Work that ends sooner than this many seconds shows no bar.
_DELAY = 2.0


def progress(total: int | None, description: str, unit: str = "it") -> Any:
    """Return a tqdm bar on standard error, to be used as a context manager."""
    from tqdm import tqdm

    return tqdm(total=total, desc=description, unit=unit, disable=None, delay=_DELAY, leave=False)
