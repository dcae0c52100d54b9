"""When two labels mean the same: numbers that differ by rounding, and units spelt in two ways."""

import re

import numpy as np

# Coordinates are often computed or stored in float32 on their way, whatever their dtype is now.
ROUNDING = 4 * float(np.finfo(np.float32).eps)  # as a share of the largest label
_SHARE_OF_STEP = 0.01  # a label that is further off than this is on another grid

_SPELLINGS = {
    "K": "k kelvin kelvins degk degreek degreesk",
    "degC": "°c degc degreec degreesc celsius degreecelsius degreescelsius",
    "degF": "°f degf degreef degreesf fahrenheit",
    "m": "meter meters metre metres",
    "s": "sec second seconds",
    "d": "day days",
    "hPa": "mb mbar millibar millibars",
    "%": "percent",
}
_SYMBOLS = {name: symbol for symbol, names in _SPELLINGS.items() for name in names.split()}


def _factors(units: str) -> list[tuple[str, int]]:
    """Units as symbols and their powers: "m/s" and "m s**-1" both give m¹ and s⁻¹."""
    units = re.sub(r"(?i)\b(deg|degrees?)[ _]+", r"\1", units.replace("**", "").replace("^", ""))
    factors = []
    for divided, term in re.findall(r"(/?)\s*([^\s/*]+)", units):
        powered = re.fullmatch(r"(\D+?)(-?\d{1,2})", term)
        name, power = (powered[1], int(powered[2])) if powered else (term, 1)
        factors.append((_SYMBOLS.get(name.lower(), name), -power if divided else power))
    return sorted(factors)


def units_differ(first: str | None, second: str | None) -> bool:
    """Whether both are stated, and are not two of the usual spellings of one unit."""
    if not first or not second:
        return False
    return _factors(first) != _factors(second)


def snapped(found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`found`, with each label that is one of `wanted` but for float rounding replaced by it."""
    kinds = {found.dtype.kind, wanted.dtype.kind}
    if "f" not in kinds or not kinds <= set("fiu"):
        return found
    known = np.unique(wanted[np.isfinite(wanted)]).astype(np.float64)
    if not known.size:
        return found
    steps = np.diff(known)
    if steps.size:
        to_neighbor = np.minimum(np.r_[np.inf, steps], np.r_[steps, np.inf])
        tolerance = np.minimum(ROUNDING * np.abs(known).max(), _SHARE_OF_STEP * to_neighbor)
    else:
        tolerance = ROUNDING * np.abs(known)
    nearest = np.searchsorted(known[:-1] + steps / 2, found)
    target = known[nearest]
    same = np.abs(found - target) <= tolerance[nearest]
    same &= (found != np.round(found)) | (target != np.round(target))  # whole numbers may be ids
    if found.dtype.kind == wanted.dtype.kind:
        # On a fine grid far from zero, a cast alone may move a label by more than the tolerance.
        narrower = min(found.dtype, wanted.dtype, key=lambda dtype: dtype.itemsize)
        with np.errstate(over="ignore"):
            same |= found.astype(narrower) == target.astype(narrower)
    return np.where(same, target, found)
