"""The environment variable that turns all caching off."""

import os

DISABLE_CACHE = "FMGD_DISABLE_CACHE"


def caching_is_disabled() -> bool:
    value = os.environ.get(DISABLE_CACHE, "")
    if value.strip().lower() in ("1", "true", "yes", "on"):
        return True
    if value.strip().lower() in ("", "0", "false", "no", "off"):
        return False
    raise ValueError(
        f"{DISABLE_CACHE}={value!r} is neither on nor off. Set it to 1 to turn caching off, or "
        "unset it."
    )
