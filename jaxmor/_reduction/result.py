"""What `reduce` returns."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._errors import ArgumentError
from .._jax import is_traced
from .._jax.matrices import to_device
from .._systems.band import band_in_words
from .._systems.channels import DRIVE_NAMES, Channels
from .._systems.labels import Labels, labelled, labels_field, labels_of
from .._systems.results import RESULTS, result_of
from .._systems.second_order import require_unbatched
from .._systems.split import System, parts
from .bound import Kind, Size, bound, excitation
from .formulas import NAMES

# One array, or for a split model one for each channel.
PerProjection = Array | Channels[Array]


class Reduction(eqx.Module):
    """A reduced model, with its errors: the result of `reduce`.

    For `Split`, `singular_values`, `V`, `Vv`, `W`, `rank`, `order`, `formula` and `formula_index`
    are `Channels`.

    Attributes:
        model: The reduced system: a `SplitSystem` for `Split`, else a `SecondOrderSystem`.
        errors: Each channel's H2 error; infinite if the full or the reduced model is unstable.
        output_errors: For each channel, every output's H2 error over that output's own norm. None
            only for several outputs from a file that does not hold them.
        norms: The full model's H2 norms; with `kept` modes, those of the rest.
        kept: How many coordinates hold rigid-body, very slow, undamped or unstable modes, which are
            kept exactly. They come first and count towards `order`, in each part of a split model.
        slow_modes: How many of those are slow modes, which keep their stiffness.
        singular_values: All of them, largest first. For "state" they are the Hankel singular
            values, two for each coordinate. Those of other formulas do not bound the error.
        V: The right basis: x ≈ V x̂.
        Vv: None, except with "state", where x ≈ V x̂ + Vv x̂'.
        W: The left basis: the reduced B is WᵀB. Except with "state", the reduced K is WᵀKV.
        rank: How many reduced coordinates take part. Beyond the Gramians' numerical rank the model
            is padded with oscillators that no channel drives and no output sees. They are
            overdamped, and beyond every true pole.
        stable: Whether the full model is valid and both models are known to be stable, but for
            `kept` modes.
        result: `RESULTS.successful` if `stable`, and else the member of `RESULTS` that says why
            not.
        differentiable: False if the order cuts between two equal singular values. For "state",
            also if the columns that drive one model are dependent; and after an optimal `refine`.
        formula_index: `formula` as a number, which traced code can use too. It counts "pv",
            "pv-plain", "p", "v", "vp", "fv" and "state" from 0.
        method: The method's name.
        solver: The name of the solver that ran.
        estimated: Whether errors and norms rest on a sparse compression, and so are estimates.
        band_hz: The band to which the errors, norms, singular values and bound refer, or None.
        match_static: Whether the input's static gain is exact.
    """

    model: System
    errors: Channels[Array]
    norms: Channels[Array]
    singular_values: PerProjection
    V: PerProjection
    W: PerProjection
    rank: PerProjection
    stable: Bool[Array, ""]
    differentiable: Bool[Array, ""]
    formula_index: PerProjection
    method: str = eqx.field(static=True)
    solver: str = eqx.field(static=True)
    estimated: bool = eqx.field(static=True)
    Vv: PerProjection | None = None
    kept: Int[Array, ""] = eqx.field(default_factory=lambda: to_device(np.zeros((), np.int32)))
    band_hz: tuple[float, float] | None = eqx.field(static=True, default=None)
    match_static: bool = eqx.field(static=True, default=False)
    result: RESULTS = eqx.field(default_factory=lambda: result_of(0, ()))
    output_errors: Channels[Float[Array, " outputs"]] | None = None
    slow_modes: int = eqx.field(static=True, default=0)
    _labels: Labels | None = labels_field()

    @property
    def order(self) -> int | Channels[int]:
        """The number of reduced coordinates."""
        return self.model.order

    @property
    def formula(self) -> str | Channels[str]:
        """The name of the formula used: for "best", of the one that won. Needs known values."""
        return jax.tree.map(lambda index: np.array(NAMES)[index].tolist(), self.formula_index)

    def bound(
        self, u_norm: Size = None, z0: Size = None, w0: Size = None, *, kind: Kind = "channels"
    ) -> Float[Array, ""]:
        """A bound on the L2 norm of y - ŷ over all time.

        With a band, it covers only the part of y - ŷ inside the band.

        Give at least one of `u_norm`, `z0` and `w0`. One left out is zero.

        Args:
            u_norm: The largest |U(iω)| of the input, which is at most the integral of |u|.
            z0: One coefficient for each column of X0.
            w0: One coefficient for each column of V0.
            kind: "channels" is e_input·u_norm + e_position·|z0| + e_velocity·|w0|, for the `errors`
                e. "lumped" is the coarser |e|₂·(u_norm + |z0| + |w0|).

        Returns:
            The bound; infinite if any error is. It is an estimate if `estimated`. Under `jit` or
                `vmap`, a traced size that is not valid gives NaN, so that the host is never called.

        Raises:
            ArgumentError: If none of the three is given, one has the wrong size or is not finite,
                the model lacks its B, X0 or V0, `u_norm` is negative, or `kind` is unknown.
        """
        return bound(self.errors, excitation(self.model, u_norm, z0, w0), kind)

    def lift(
        self,
        states: Float[ArrayLike, "*times r"],
        velocities: Float[ArrayLike, "*times r"] | None = None,
        *,
        file_rows: bool = False,
    ) -> Float[Array, "*times n"]:
        """The full positions for reduced ones. Their derivatives in time lift in the same way.

        The bound holds for the outputs only, not for these.

        Args:
            states: Reduced coordinates along the last axis. A split model's are those of
                `model.merged()`.
            velocities: Their derivatives in time. "state" needs them; other formulas ignore them.
            file_rows: Whether to give an entry for each row of the file that the system was loaded
                from, with zeros in those that `load` left out.

        Returns:
            V x̂ + Vv x̂', with the n full degrees of freedom along the last axis.

        Raises:
            ArgumentError: If the last axis has another length, the velocities are missing or have
                another shape, or this is a batch of reductions.
        """
        if file_rows:
            return in_file_rows(self, self.lift(states, velocities))
        require_unbatched(parts(self.model).input)
        V, states = jnp.concatenate(jax.tree.leaves(self.V), axis=-1), jnp.asarray(states)
        if states.shape[-1:] != V.shape[-1:]:
            raise ArgumentError(
                f"states has shape {states.shape}, but its last axis must hold the model's "
                f"{V.shape[-1]} coordinates."
            )
        if velocities is not None and (velocities := jnp.asarray(velocities)).shape != states.shape:
            raise ArgumentError(
                f"velocities has shape {velocities.shape} and states {states.shape}. Give both "
                "at the same times."
            )
        positions = jnp.matmul(states, V.mT, precision="highest")
        if self.Vv is None:
            return positions
        if velocities is None:
            raise ArgumentError(
                'With formula="state" the full positions depend on the reduced velocities too. '
                "Call lift(positions, velocities); jm.simulate(..., states=True) returns both."
            )
        Vv = jnp.concatenate(jax.tree.leaves(self.Vv), axis=-1)
        return positions + jnp.matmul(velocities, Vv.mT, precision="highest")

    def __repr__(self) -> str:
        if is_traced(self) or np.shape(self.stable) or not isinstance(self.stable, jax.Array):
            return eqx.tree_pformat(self)
        columns = (self.order, self.rank, self.formula)
        orders, ranks, formulas = (x if isinstance(x, Channels) else 3 * [x] for x in columns)
        dofs = jax.tree.leaves(self.V)[0].shape[0]
        lines = [
            f"{self.method} reduction of {dofs} degrees of freedom, by {self.solver}",
            f"  {'channel':<10}{'order':>5}  {'formula':<10}{'H2 error':>10}{'relative':>10}",
        ]
        rows = zip(Channels._fields, orders, ranks, formulas, self.errors, self.norms, strict=True)
        for name, order, rank, formula, error, norm in rows:
            error, norm = float(error), float(norm)
            driven = getattr(getattr(parts(self.model), name), DRIVE_NAMES._asdict()[name])
            if error == norm == 0 and (driven is None or not self.kept):
                lines.append(f"  {name:<10}{'-':>5}")
                continue
            relative = error / norm if 0 < norm < np.inf else error and np.inf
            note = "  unstable" if error == np.inf else f"  rank {rank}" * (int(rank) < order)
            lines.append(
                f"  {name:<10}{order:>5}  {formula:<10}{error:>10.3e}{relative:>10.1e}{note}"
            )
        if worst := self._worst_output():
            lines.append(f"  {worst}")
        if not self.stable:
            lines.append(f"  {RESULTS[self.result]}")
        if self.band_hz is not None:
            band = band_in_words(self.band_hz)
            lines.append(f"  The errors, and so the bound, cover only the band {band}.")
        if self.match_static and self.errors.input < np.inf:
            lines.append(f"  The static gain{' of the elastic part' * bool(self.kept)} is exact.")
        if self.kept:
            lines.append(f"  {self._kept_in_words()}")
        if self.estimated:
            lines.append("  The errors are estimates: Krylov compressed the sparse system first.")
        return "\n".join(lines)

    def _worst_output(self) -> str:
        each = np.zeros((3, 1)) if self.output_errors is None else np.array(self.output_errors)
        if each.shape[1] == 1 or not np.isfinite(each).all():
            return ""
        channel, output = divmod(int(each.argmax()), each.shape[1])
        labels = labels_of(self.model).outputs
        return (
            f"The worst output is {labels[output] if labels else f'y{output}'}, with a relative "
            f"error of {each.max():.1e} in the {Channels._fields[channel]} channel."
        )

    def _kept_in_words(self) -> str:
        kept, rigid = int(self.kept), max(part.rigid_modes or 0 for part in parts(self.model))
        if self.slow_modes and kept <= rigid + self.slow_modes:
            modes = "1 mode is" if kept == 1 else f"{kept} modes are"
            return (
                f"{modes} far below the rest, and kept exactly. Relative errors refer to the rest."
            )
        if kept <= rigid:
            modes = "1 rigid-body mode is" if kept == 1 else f"{kept} rigid-body modes are"
            return f"{modes} kept exactly. Relative errors refer to the elastic part."
        subject = "1 coordinate keeps" if kept == 1 else f"{kept} coordinates keep"
        return (
            f"{subject} {'rigid-body, ' * (rigid > 0)}undamped or unstable modes exactly. "
            "Relative errors refer to the stable elastic part."
        )


def with_labels_of(system: System, reduction: Reduction) -> Reduction:
    """The model gets the names of the ports, and the reduction the numbering of the DOFs."""
    labels = labels_of(system)
    model = labelled(reduction.model, dataclasses.replace(labels, numbering=None))
    return labelled(dataclasses.replace(reduction, model=model), Labels(numbering=labels.numbering))


def in_file_rows(reduction: Reduction, positions: Float[Array, "*times n"]) -> Array:
    numbering = labels_of(reduction).numbering
    return positions if numbering is None else numbering.expand(positions)
