"""One small reduction for the tests of files, pictures and the command, which compiles once."""

from functools import cache

import numpy as np

import jaxmor as jm

TIMES = np.linspace(0, 20, 201)


@cache
def system():
    """It has no V0, so its split model has an empty channel."""
    K = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
    M, unit = np.diag([1.0, 2, 3, 2, 1]), np.eye(5)
    return jm.SecondOrderSystem(M, 0.1 * M + 0.2 * K, K, unit[4], unit[4], X0=unit[3])


@cache
def reduction():
    return jm.reduce(system(), jm.Split(order=3, formula="pv"))


@cache
def state_reduction():
    return jm.reduce(system(), jm.Split(order=3, formula="state"))
