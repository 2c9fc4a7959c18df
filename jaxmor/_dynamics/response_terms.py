"""Each channel's transfer function as a sum of terms rows P⁻¹ forces, with P = s²M + sD + K."""

from collections.abc import Callable, Sequence
from typing import Any

Values = Any  # NumPy's or JAX's arrays


def response_terms(
    channel: str,
    s: Values,
    outputs: Sequence[Values | None],
    drive: Values,
    times: Callable[[str], Values],
) -> list[tuple[Values, Values]]:
    """The pairs (rows, forces). `outputs` are C, Cv and Ca; `times("M")` is M @ drive, and so on.

    The transform of x' is sX - x(0), which cancels for large s. So where an initial condition is
    subtracted, the equation of motion gives a term of its own.
    """

    def rows(matrices: Sequence[Values | None]) -> Values | None:
        powers = zip((0 * s + 1, s, s * s), matrices, strict=False)
        terms = [power * C for power, C in powers if C is not None]
        return sum(terms[1:], terms[0]) if terms else None

    if channel == "input":
        return [(rows(outputs), drive)]
    if channel == "position":
        order, forces = 1, (lambda: s * times("M") + times("D"), lambda: -times("K"))
    else:
        order, forces = 2, (lambda: times("M"), lambda: -(s * times("D") + times("K")))
    pairs = zip((rows(outputs[:order]), rows(outputs[order:])), forces, strict=True)
    return [(seen, force()) for seen, force in pairs if seen is not None]
