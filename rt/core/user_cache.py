"""Where results are kept that can be made again."""

import os
from pathlib import Path


def cache_folder() -> Path:
    """It need not exist yet."""
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(home or Path.home() / ".cache", "crankloop")
