"""One basis for a box of designs."""

from numbers import Real

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._errors import ArgumentError, ModelError
from .._jax import is_traced, require_count
from .._systems.band import BandLike, checked_band
from .._systems.channels import DRIVE_NAMES
from .._systems.parametric import ParametricSystem, require_enough_parameters
from .box import Box
from .result import ParametricReduction, design_bar, finished
from .search import Demands, Search

# The default of `max_designs`, which only ends a search that makes no headway.
_DESIGNS, _PER_PARAMETER = 20, 3


def reduce_parametric(
    family: ParametricSystem,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    tol: float | None = None,
    order: int | None = None,
    band_hz: BandLike = None,
    max_designs: int | None = None,
    progress: bool = True,
) -> ParametricReduction:
    """Reduce every design with lower ≤ p ≤ upper by one basis, for all three channels.

    It solves the full model where an error indicator is largest, until fresh designs need nothing
    new, and then cuts the basis. The projection is one-sided: it keeps the affine terms, and
    symmetric positive definite matrices stay so at every design. The work is on the host, so not
    under `jit`, `vmap` or `grad`. The result's `.model` works under them all.

    Args:
        family: The full model, sparse or dense.
        lower: The least value of each parameter: a number or a vector.
        upper: The greatest. Between positive bounds, designs are spread evenly in the logarithm.
        tol: The relative H2 error that any channel may have at any design. The order is the least
            that meets it.
        order: The most coordinates. Give it, `tol`, or both.
        band_hz: (low, high) in hertz, if only those frequencies count.
        max_designs: The most designs to build from: by default 20, and 3 for each parameter.
        progress: Whether a run of more than a few seconds shows its progress on stderr.

    Returns:
        The small model and its estimated errors.

    Raises:
        ArgumentError: If `family` is not one, or is traced; if the box, `tol`, `order` or the band
            is invalid; or if a coefficient is not finite in the box.
        ModelError: If there is no B, X0 or V0, or the designs differ in their rigid-body modes; if
            one is invalid, or unstable (`UnstableError`). The message gives that design.
        SolverError: If the full model cannot be solved at a design.
        TooLargeError: If the work cannot fit in memory.

    Warns:
        JaxmorWarning: `tol` is out of reach. The result is the best that was found.
    """
    if not isinstance(family, ParametricSystem):
        raise ArgumentError(
            f"reduce_parametric takes a ParametricSystem, got {type(family).__name__}. Make one of "
            "the same matrices, with an Affine for each that depends on the parameters."
        )
    if is_traced(family):
        raise ArgumentError(
            "The basis is built from known values, so not under jit, vmap or grad. Call "
            "reduce_parametric outside, and its result's .model inside."
        )
    if all(getattr(family, name) is None for name in DRIVE_NAMES):
        raise ModelError("The family has no B, X0 or V0, so it has no response. Give one of them.")
    if tol is None and order is None:
        raise ArgumentError("Give tol, such as tol=1e-3, or order, or both.")
    is_number = isinstance(tol, Real | np.ndarray | jax.Array) and np.ndim(tol) == 0
    if tol is not None and not (is_number and 0 < tol < 1):
        raise ArgumentError(f"tol must be a number between 0 and 1, got {tol!r}.")
    box = Box.of(lower, upper)
    if not (family.contains(lower) and family.contains(upper)):
        raise ArgumentError(
            "This family is itself reduced, and for a smaller box. Keep inside its lower and "
            "upper, or reduce the full family."
        )
    require_enough_parameters(family, box.design(box.centre))
    if max_designs is None:
        max_designs = _DESIGNS + _PER_PARAMETER * len(box.lower)
    demands = Demands(
        None if tol is None else float(tol),
        None if order is None else require_count("order", order),
        checked_band(band_hz),
        require_count("max_designs", max_designs),
    )
    with design_bar(progress) as bar:
        search = Search(family, box, demands, bar, None)
        return finished(family, search, search.run(True), demands)
