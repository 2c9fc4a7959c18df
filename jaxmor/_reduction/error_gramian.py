"""The H2 norm of an error system, without the trace formula's noise.

|H|² - 2<H, Ĥ> + |Ĥ|² cancels, and loses twice the digits that the model gains. So the error system
is written in the states e = z - lift ẑ and ẑ:

    e' = A e + (A lift - lift Â) ẑ,    y - ŷ = C e + (C lift - Ĉ) ẑ.

That is exact for any lift. For a good one the cancellation takes place in these residuals, before
anything is squared. The observability Gramian of e is the full system's Q, which is known. Only
the products with Q still cancel, so a small error takes those again in extended precision.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.state_space import StateSpace
from .._equations.decomposition import Decomposition, lyapunov, sylvester
from .._equations.extended import gramian_product
from .._equations.scaling import absolute_product
from .._equations.scattered import scattered
from .._jax import batch_any, epsilon, safe_sqrt, straight_through

Errors = Float[Array, "3"]

_RESOLVED = 0.01  # the share of a squared error that its allowance may have: 0.5% of the error
# Entries are rounded a few times on their way, and one draw of errors can fall short of the worst.
ROUNDINGS = 8
_UNMEASURED = 0.8  # a power of eps: a thousand roundings in float64, for the steps with no estimate


def least_error(norms: Errors) -> Errors:
    """For the rounding that nothing measures: 3e-13 of the norm in float64."""
    return epsilon(norms) ** _UNMEASURED * norms


class _Residuals(NamedTuple):
    """In the bases of the two decompositions."""

    drift: Float[Array, "N R"]
    mismatch: Float[Array, "R outputs"]
    missed: Float[Array, "N k"]  # the initial states of e


class _Form(NamedTuple):
    """The error system's Gramian [Q cross; crossᵀ own], and its three terms for each column."""

    cross: Float[Array, "N R"]
    own: Float[Array, "R R"]
    terms: Float[Array, "3 k"]
    sizes: Float[Array, " k"]  # of their sum, if nothing cancelled after the product with Q


class ErrorSystem(NamedTuple):
    dual: Decomposition  # of Aᵀ
    small: Decomposition  # of Âᵀ
    Q: Float[Array, "N N"]
    full: StateSpace
    model: StateSpace
    starts: Float[Array, "N k"]
    model_starts: Float[Array, "R k"]
    lift: Float[Array, "N R"]
    frequencies: Float[Array, " n"]  # which scale the full system's positions

    def errors(
        self,
        owners: Bool[np.ndarray, "3 k"],
        norms: Errors,
        valid: Bool[Array, ""],
        error_estimate: Float[Array, ""],
        reached: Float[Array, "R R"] | None,
        wanted: tuple[Bool[Array, "3"], Errors],
        resolve: bool,
    ) -> tuple[Errors, Bool[Array, ""]]:
        """With what rounding may have taken added back, so that no error is a false zero.

        `reached` is the model's Gramian, if the lift may be poor. `wanted` is the channels to
        resolve, and a size below which that is of no use. The flag is whether one of them needs
        extended precision, which it gets only with `resolve`.
        """

        def by_channel(columns: Float[Array, "*rows k"]) -> Float[Array, "*rows 3"]:
            return jnp.sum(jnp.where(owners, columns[..., None, :], 0), axis=-1)

        eps, residuals = epsilon(self.Q), self._residuals()
        form = self._form(residuals, self.Q @ _seen_by_Q(residuals), valid)
        fixed, still, reached = lax.stop_gradient((self, residuals, reached))
        products = jnp.sum(abs(still.missed) * absolute_product(fixed.Q, still.missed), axis=0)
        of_Q = ROUNDINGS * eps * (by_channel(products) + norms**2)

        def square(form: _Form, norms: Errors, error_estimate: Array) -> Errors:
            terms = by_channel(form.terms)
            allowance = ROUNDINGS * eps * by_channel(form.sizes) + error_estimate * abs(terms).sum(
                axis=0
            )
            if reached is not None:
                allowance += eps * fixed._spread(still, form, reached) * norms**2
            return jnp.maximum(terms.sum(axis=0), 0) + allowance

        coarse = square(form, norms, error_estimate) + of_Q
        known, floor, given = lax.stop_gradient((coarse, of_Q, (norms, error_estimate)))
        unresolved = wanted[0] & (floor > _RESOLVED * jnp.maximum(known, wanted[1] ** 2))
        unresolved &= floor < lax.stop_gradient(norms) ** 2  # or the norm is itself all rounding
        if not resolve:
            return safe_sqrt(coarse), unresolved.any()

        def resolved(norms: Errors, error_estimate: Array) -> Errors:
            form, left, noise = fixed._extended_form(still, valid)
            noise = safe_sqrt(by_channel(noise)) + error_estimate * norms + least_error(norms)
            largest = safe_sqrt(abs(by_channel(form.terms)).sum(axis=0))
            return (
                square(form, norms, error_estimate)
                + by_channel(left)
                + noise * (noise + 2 * largest)
            )

        fine = lax.cond(batch_any(unresolved.any()), resolved, lambda *_: known, *given)
        fine = jnp.where(unresolved & (fine < known), fine, known)
        # The derivative is that of the plain products. Below what they resolve it is scaled down.
        plain = safe_sqrt(straight_through(jnp.maximum(fine, floor), coarse))
        return plain * safe_sqrt(jnp.where(fine < floor, fine / floor, 1)), unresolved.any()

    def _residuals(self) -> _Residuals:
        *_, full, model, starts, model_starts, lift, _ = self
        return self._in_bases(
            full.A @ lift - lift @ model.A, full.C @ lift - model.C, starts - lift @ model_starts
        )

    def _in_bases(self, drift: Array, mismatch: Array, missed: Array) -> _Residuals:
        dual, small = self.dual, self.small
        return _Residuals(
            small.into(dual.into(drift).T).T, small.into(mismatch.T), dual.into(missed)
        )

    def _form(self, residuals: _Residuals, seen: Array, valid: Bool[Array, ""]) -> _Form:
        (drift, mismatch, missed), kept = residuals, self.small.into(self.model_starts)
        of_drift, of_missed = jnp.split(seen, [drift.shape[1]], axis=1)
        outputs = self.dual.into(self.full.C.T)
        cross = sylvester(self.dual, self.small, outputs @ mismatch.T + of_drift, valid)
        coupling = drift.T @ cross
        own = lyapunov(self.small, mismatch @ mismatch.T + coupling + coupling.T, valid)

        def three_terms(seen: Array, cross: Array, own: Array, missed: Array, kept: Array) -> Array:
            forms = missed * seen, 2 * missed * (cross @ kept), kept * (own @ kept)
            return jnp.stack([jnp.sum(form, axis=0) for form in forms])

        factors = of_missed, cross, own, missed, kept
        sizes = three_terms(*map(abs, lax.stop_gradient(factors))).sum(axis=0)
        return _Form(cross, own, three_terms(*factors), sizes)

    def _extended_form(
        self, residuals: _Residuals, valid: Bool[Array, ""]
    ) -> tuple[_Form, Float[Array, " k"], Float[Array, " k"]]:
        """Also what Q's rounding leaves in each squared error, and what the residuals' may add.

        That is measured, for residuals that are one draw of their own rounding.
        """
        (A, C, _), (a, c, _), lift = self.full, self.model, abs(self.lift)
        # The turn to modal coordinates leaves each mode the rounding of the largest, in its units.
        given = absolute_product(A, lift), abs(C.T), abs(self.starts)
        kinds = np.repeat([0, -1, 1], [x.shape[1] for x in given])
        frequencies, positions = self.frequencies[:, None, None], np.array([[True], [False]])
        units = jnp.where(positions, jnp.where(kinds > 0, frequencies, 1 / frequencies), 1)
        sizes = jnp.hstack(given).reshape(units.shape)
        mixed = jnp.where(positions & (kinds == 0), sizes, units * jnp.max(sizes / units, axis=0))
        rates, seen, starts = jnp.split(
            mixed.reshape(len(A), -1), [lift.shape[1], lift.shape[1] + len(C)], axis=1
        )
        sizes = (
            rates + lift @ abs(a),
            seen.T @ lift + abs(c),
            starts + lift @ abs(self.model_starts),
        )
        rounding = ROUNDINGS * epsilon(A)
        noise = self._in_bases(*(rounding * x * scattered(x.shape, 0, x.dtype) for x in sizes))
        side = self.dual.into(C.T)
        seen, left = gramian_product(self.dual, side, self.Q, _seen_by_Q(residuals))
        form = self._form(residuals, seen, valid)
        of_noise = self._form(noise, self.Q @ _seen_by_Q(noise), valid).terms
        return form, left[-len(form.sizes) :], abs(of_noise).sum(axis=0)

    def _spread(self, residuals: _Residuals, form: _Form, reached: Array) -> Float[Array, ""]:
        """With a poor lift `own` is large, and the rounding of its equation counts."""
        given = residuals.mismatch, residuals.drift, form.cross, self.small.matrix, form.own
        m, d, x, a, o = map(abs, lax.stop_gradient(given))
        reached = abs(self.small.into(self.small.into(reached).T))
        return jnp.sum(reached * (m @ m.T + 2 * d.T @ x + 2 * a @ o))


def _seen_by_Q(residuals: _Residuals) -> Float[Array, "N R+k"]:
    return jnp.hstack([residuals.drift, residuals.missed])
