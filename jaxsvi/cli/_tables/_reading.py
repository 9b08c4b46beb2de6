"""What the user says about a table, where its cells leave a doubt."""

from collections.abc import Collection
from dataclasses import dataclass


@dataclass(frozen=True)
class Reading:
    """Each field but the first is the option of that name; "auto" leaves it to the reader.

    Attributes:
        covariance: whether the entries are covariances, and not correlations.
        labels: the sides that have labels, one of `LABEL_CHOICES`.
        unknown: more texts that stand for an empty cell.
        encoding: as for `read_lines`.
        sheet: the title of a workbook's sheet, or its position counted from 1.
        triangle: "lower" or "upper" to read only that one, or "both".
        diagonal: whether a triangle's diagonal is "present" or "absent".
        percent: "yes" or "no".
        dash: whether a dash is "unknown" or "zero".
        decimal: the decimal mark, "point" or "comma".
    """

    covariance: bool = False
    labels: str = "auto"
    unknown: Collection[str] = ()
    encoding: str | None = None
    sheet: str | None = None
    triangle: str = "auto"
    diagonal: str = "auto"
    percent: str = "auto"
    dash: str = "auto"
    decimal: str = "auto"
