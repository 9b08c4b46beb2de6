"""The patterns and the factors that were used last. They are found by contents, bit for bit."""

import collections
import threading

import numpy as np

from ._sparse_factors import LDL, LU, AbstractFactor, Pattern

# Beside the factor that came last, the cache holds at most this much.
_MOST_PATTERNS, _MOST_FACTORS, _MOST_BYTES = 4, 1024, 2**29


class _Slot:
    """Room for one factor, which remembers the values that it was last given."""

    def __init__(self, pattern: Pattern, symmetric: bool) -> None:
        self.pattern, self.kind, self.lock = pattern, LDL if symmetric else LU, threading.Lock()
        self.factor: AbstractFactor | None = None
        self.values, self.sound = b"", False

    def solve(self, values: np.ndarray, sides: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve for each row of `sides`."""
        with self.lock, np.errstate(all="ignore"):
            self.factor = self.factor or self.kind(self.pattern)
            if (contents := values.tobytes()) != self.values:
                self.values = b""
                self.sound = np.all(np.isfinite(values)) and self.factor.factorise(values)
                self.values = contents
            if not self.sound:
                return np.full(sides.shape, np.nan)
            return np.array([self.factor.solve(side.astype(float), transposed) for side in sides])


class _Cache:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.patterns: list[Pattern] = []
        self.slots: collections.OrderedDict[tuple, _Slot] = collections.OrderedDict()

    def pattern(self, indices: np.ndarray, order: int) -> Pattern:
        with self.lock:
            known = (p for p in self.patterns if p.order == order)
            pattern = next((p for p in known if np.array_equal(p.indices, indices)), None)
            pattern = pattern or Pattern(indices, order)
            others = [other for other in self.patterns if other is not pattern]
            self.patterns = [pattern, *others][:_MOST_PATTERNS]
            return pattern

    def slot(self, pattern: Pattern, symmetric: bool, member: int) -> _Slot:
        """Each member of a batch keeps a factor of its own, as far as there is room."""
        room = int(np.clip(_MOST_BYTES // pattern.factor_bytes, 1, _MOST_FACTORS))
        key = pattern, symmetric, min(member, room - 1)
        with self.lock:
            if key not in self.slots:
                held = sum(slot.pattern.factor_bytes for slot in self.slots.values())
                while held > _MOST_BYTES or len(self.slots) >= _MOST_FACTORS:
                    held -= self.slots.popitem(last=False)[1].pattern.factor_bytes
                self.slots[key] = _Slot(pattern, symmetric)
            self.slots.move_to_end(key)
            return self.slots[key]


CACHE = _Cache()
