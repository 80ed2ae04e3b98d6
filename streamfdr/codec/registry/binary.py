"""Binary values, as a JSON producer would have sent them."""

import base64

_LONGEST_DECIMAL = 128  # bytes; converting a longer one takes quadratic time


def as_text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def decimal(unscaled: bytes, scale: int) -> int | float | str:
    """An integer if the scale is 0, so that it can be an id, and else the nearest float."""
    if not 0 < len(unscaled) <= _LONGEST_DECIMAL:  # no bytes must not be read as zero
        return as_text(unscaled)
    digits = int.from_bytes(unscaled, "big", signed=True)
    return digits if scale == 0 else float(f"{digits}e{-scale}")
