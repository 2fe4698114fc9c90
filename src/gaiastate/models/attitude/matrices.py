"""3-vectors, 3×3 matrices and quaternions as tuples, which compiled code keeps in registers."""

import numpy as np
from numba import njit

from gaiastate.spacecraft.directions import Vector

type Matrix = tuple[Vector, Vector, Vector]
type Quaternion = tuple[float, float, float, float]

inlined = njit(cache=True, nogil=True, error_model="numpy", forceinline=True, fastmath={"contract"})


@inlined
def dot(a: Vector, b: Vector) -> float:
    """a · b"""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    """a × b"""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def scaled(k: float, a: Vector) -> Vector:
    """k a"""
    return k * a[0], k * a[1], k * a[2]


@inlined
def plus(a: Vector, k: float, b: Vector) -> Vector:
    """a + k b"""
    return a[0] + k * b[0], a[1] + k * b[1], a[2] + k * b[2]


@inlined
def apply(m: Matrix, a: Vector) -> Vector:
    """M a"""
    return dot(m[0], a), dot(m[1], a), dot(m[2], a)


@inlined
def transposed(m: Matrix) -> Matrix:
    """Mᵀ"""
    return (m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2])


@inlined
def times_transposed(m: Matrix, n: Matrix) -> Matrix:
    """M Nᵀ"""
    return apply(n, m[0]), apply(n, m[1]), apply(n, m[2])


@inlined
def added(m: Matrix, n: Matrix) -> Matrix:
    """M + N"""
    return plus(m[0], 1.0, n[0]), plus(m[1], 1.0, n[1]), plus(m[2], 1.0, n[2])


@inlined
def plus_outer(m: Matrix, k: float, a: Vector, b: Vector) -> Matrix:
    """M + k a bᵀ"""
    return plus(m[0], k * a[0], b), plus(m[1], k * a[1], b), plus(m[2], k * a[2], b)


@inlined
def symmetric(m: Matrix) -> Matrix:
    """The upper triangle, mirrored. The compiler then drops the work on the lower one."""
    return m[0], (m[0][1], m[1][1], m[1][2]), (m[0][2], m[1][2], m[2][2])


@inlined
def rodrigues(a: float, b: float, c: float, v: Vector) -> Matrix:
    """a I + b W + c W², where W = −[v×]."""
    d = a - c * dot(v, v)
    skew = ((d, b * v[2], -b * v[1]), (-b * v[2], d, b * v[0]), (b * v[1], -b * v[0], d))
    return plus_outer(skew, c, v, v)


@inlined
def turned(q: Quaternion, v: Vector, w: float) -> Quaternion:
    """The attitude q, turned in its own frame by the quaternion (v, w) of any length."""
    u = (q[0], q[1], q[2])
    part, scalar = plus(plus(cross(u, v), q[3], v), w, u), q[3] * w - dot(u, v)
    k = 1 / np.sqrt(dot(part, part) + scalar * scalar)
    return k * part[0], k * part[1], k * part[2], k * scalar


@inlined
def in_body(q: Quaternion, a: Vector) -> Vector:
    """The body coordinates of the ICRS vector a."""
    u = (q[0], q[1], q[2])
    twice = scaled(2.0, cross(u, a))
    return plus(plus(a, -q[3], twice), 1.0, cross(u, twice))
