"""The exceptions and the warning that jaxmor raises."""

# One wording each, which the command turns into its own options.
COUNT_HINT = "give rigid_modes= to SecondOrderSystem or load"
STRUCTURE_HINT = "give structure=jm.analyse(nominal) to SecondOrderSystem"
DIGITS_HINT = "give digits= to SecondOrderSystem or load"
CONSTRAINT_DIGITS_HINT = "give digits= to constrain or load, or for multipliers to the system"
KEEP_HINT = "pass keep_unstable=True"
VISCOUS_HINT = "make a viscous D of it with jm.equivalent_viscous, or load's viscous_at_hz="


class JaxmorError(Exception):
    """The base of every error that jaxmor raises on purpose."""


class ModelError(JaxmorError, ValueError):
    """The matrices are no valid model: shapes, entries or precision, or a traced singular M."""


class UnstableError(ModelError):
    """A full or reduced model has a motion that does not decay, so it has no H2 norm."""


class ArgumentError(JaxmorError, ValueError):
    """An order, tolerance, weight, time grid or other argument is not valid."""


class SolverError(JaxmorError, RuntimeError):
    """A solver does not apply, did not converge or ran out of steps."""


class TooLargeError(JaxmorError, MemoryError):
    """The work would not fit in memory. Raised before it is allocated."""


class FileError(JaxmorError, ValueError):
    """A file is missing, corrupt or ambiguous, or cannot be written."""


class JaxmorWarning(UserWarning):
    """The result is usable, but may not be what was meant."""


NOT_CONVERGED = SolverError(
    "SignFunction did not converge. Raise its max_steps, or use BartelsStewart()."
)
