"""The precision of a model's files, as their readers found it."""

from .variables import Roles


def printed_digits(roles: Roles) -> int | None:
    """The fewest significant digits of M and K, or of a first-order A and E; None if exact."""
    found = (roles[name].digits for name in "MKAE" if name in roles)
    return min(filter(None, found), default=None)
