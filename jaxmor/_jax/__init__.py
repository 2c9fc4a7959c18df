"""JAX plumbing: compilation, checks that work in traced code, safe batches and host calls."""

from .checks import concrete, is_traced, raise_if, raise_one_of, real_array, require_count, warn
from .compilation import compiled, is_eager
from .diagonals import diagonal_of
from .host import on_host, report_if, with_values
from .memory import memory_limit, require_memory
from .platform import by_platform
from .precision import epsilon, safe_sqrt
from .rules import (
    batch_any,
    batch_max,
    either,
    first_derivative_only,
    in_a_batch,
    refusing_derivatives,
    straight_through,
    unless_differentiated,
    valued_as,
)
