"""What `modes` returns."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._jax import is_traced
from .._systems.labels import Labels, Names, labels_field, labels_of

_MOST_PORTS = 4  # of each kind, in the table


class Modes(eqx.Module):
    """Natural frequencies and shapes, lowest first: the result of `modes`. It prints as a table.

    Attributes:
        frequencies_hz: Zero for a rigid-body mode. Negative for one whose stiffness is, as in a
            buckled structure: -√|ω²|/2π.
        shapes: One a column, with φᵀMφ = 1 and its largest entry positive. They are complex where
            the modes come from the poles.
        damping_ratios: φᵀDφ/2ω, which is exact if D does not couple the modes. Zero where the
            frequency is not positive.
        input_shares: For each mode and input, the mode's share in the static deflection under that
            force, at that force. The shares of all elastic modes add up to 1, less what massless
            motions take. None without B, and where the modes come from the poles.
        output_shares: The same for a force that is placed as each output is.
    """

    frequencies_hz: Float[Array, " k"]
    shapes: Inexact[Array, "n k"]
    damping_ratios: Float[Array, " k"]
    input_shares: Float[Array, "k inputs"] | None
    output_shares: Float[Array, "k outputs"] | None
    _labels: Labels | None = labels_field()

    def __repr__(self) -> str:
        hertz = self.frequencies_hz
        if is_traced(self) or not isinstance(hertz, jax.Array) or hertz.ndim != 1:
            return eqx.tree_pformat(self)
        if not len(hertz):
            return "No modes"
        hertz, ratios, labels = np.asarray(hertz), np.asarray(self.damping_ratios), labels_of(self)
        swings, notes = hertz > 0, []
        columns = [
            ["mode", *map(str, range(1, len(hertz) + 1)), ""],
            ["hertz", *(in_digits(f) if f else "rigid" for f in hertz), ""],
        ]
        if ratios.any():
            cells = (f"{100 * x:.3g}%" if s else "-" for x, s in zip(ratios, swings, strict=True))
            columns.append(["damping", *cells, ""])
        ports = (
            ("in", self.input_shares, labels.inputs),
            ("out", self.output_shares, labels.outputs),
        )
        for kind, shares, names in ports:
            if shares is not None:
                columns += _share_columns(kind, np.asarray(shares), names, hertz != 0)
                if (more := shares.shape[1] - _MOST_PORTS) > 0:
                    notes.append(
                        f"{more} more {kind}put{'s are' if more > 1 else ' is'} not shown."
                    )
        if any(shares is not None for _, shares, _ in ports):
            columns[0][-1] = "sum"
            notes.insert(0, "Under in and out: the mode's share in the static flexibility there.")
        if (hertz < 0).any():
            notes.append("A mode of negative frequency has a negative stiffness, and diverges.")
        if np.iscomplexobj(self.shapes):
            notes.append("From the poles s, as |s|/2 pi: the model is no symmetric structure.")
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        rows = ("  ".join(row).rstrip() for row in zip(*padded, strict=True))
        return "\n".join([*filter(None, rows), *notes])


def in_digits(hertz: float) -> str:
    return f"{hertz:#.6g}".rstrip(".")


def _share_columns(
    kind: str, shares: np.ndarray, names: Names | None, elastic: np.ndarray
) -> list[list[str]]:
    def cell(share: float, applies: bool = True) -> str:
        return f"{share:.1%}" if applies and np.isfinite(share) else "-"

    return [
        [f"{kind} {names[i] if names else i}", *map(cell, column, elastic), cell(column.sum())]
        for i, column in enumerate(shares.T[:_MOST_PORTS])
    ]
