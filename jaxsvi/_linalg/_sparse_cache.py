"""The patterns and the factors that were used last. They are found by contents, bit for bit."""

import collections
import threading

import numpy as np

from ._sparse_factors import LDL, LU, AbstractFactor, Pattern

# Beside the factor that came last, the cache holds at most this much.
_MOST_PATTERNS, _MOST_FACTORS, _MOST_BYTES = 4, 1024, 2**29


class _Slot:
    """Room for the factor of a stack, which remembers the values that it was last given."""

    def __init__(self, pattern: Pattern, symmetric: bool, count: int) -> None:
        self.pattern, self.kind, self.lock = pattern, LDL if symmetric else LU, threading.Lock()
        self.factor: AbstractFactor | None = None
        self.values, self.bytes = b"", count * pattern.factor_bytes

    def solve(self, values: np.ndarray, sides: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve for each of `sides`, which like `values` has a row for each matrix."""
        with self.lock, np.errstate(all="ignore"):
            self.factor = self.factor or self.kind(self.pattern, len(values))
            if (contents := values.tobytes()) != self.values:
                self.values = b""
                self.factor.factorise(values)
                self.values = contents
            return np.array([self.factor.solve(np.asarray(s, float), transposed) for s in sides])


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

    def slot(self, pattern: Pattern, symmetric: bool, count: int, place: int) -> _Slot:
        """Each stack of a batch keeps a factor of its own, as far as there is room."""
        room = min(max(_MOST_BYTES // (count * pattern.factor_bytes), 1), _MOST_FACTORS)
        key = pattern, symmetric, count, min(place, room - 1)
        with self.lock:
            if key not in self.slots:
                held = sum(slot.bytes for slot in self.slots.values())
                while held > _MOST_BYTES or len(self.slots) >= _MOST_FACTORS:
                    held -= self.slots.popitem(last=False)[1].bytes
                self.slots[key] = _Slot(pattern, symmetric, count)
            self.slots.move_to_end(key)
            return self.slots[key]


CACHE = _Cache()
