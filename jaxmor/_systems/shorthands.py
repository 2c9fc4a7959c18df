"""The few methods of a system that stand for a computation in a later layer.

Those layers import the systems, so a method looks its function up when it is called.
"""

import importlib
from collections.abc import Callable
from typing import Any

_HOMES = {
    "first_order_form": "_dynamics.descriptor_form",
    "obeying_its_ties": "_structure.self_contained",
    "system_poles": "_dynamics.poles",
    "with_damping_matrix": "_dynamics.modal_matrix",
}


def solver(name: str) -> Callable[[Any], Any]:
    return getattr(importlib.import_module(f"jaxmor.{_HOMES[name]}"), name)
