"""exp, log and the normal distribution for `lanes`, as polynomials interpolated at import."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from gaiastate.fits.sampler import lanes as simd

type Lanes = Any

inlined = njit(nogil=True, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)

_REACH = 12.0  # beyond this many standard deviations only the Gaussian factor of the tail keeps falling
_LOG2, _LOG_ROOT_2PI = math.log(2), 0.5 * math.log(2 * math.pi)


def _interpolate(function: Callable[[Any], Any], low: float, high: float, degree: int) -> Any:
    series = Chebyshev.interpolate(function, degree, domain=(low, high))
    return simd.polynomial(series.convert(kind=Polynomial).coef.tolist())


def _mills(s: Any) -> Any:
    """log Φ(-a) + a²/2 as a function of s = 4 / (4 + a) - 5/8."""
    return np.log(special.erfcx((4 / (s + 0.625) - 4) / math.sqrt(2)) / 2)


def _quantile_ratio(s: Any) -> Any:
    """Φ⁻¹((1 + u) / 2) / u as a function of s = sqrt(-log(1 - u²)) - 2."""
    u = np.sqrt(-np.expm1(-((s + 2) ** 2)))
    return math.sqrt(2) * special.erfinv(u) / u


_exp2 = _interpolate(np.exp2, -0.5, 0.5, 4)
_log = _interpolate(lambda s: np.log(s + 1.5), -0.5, 0.5, 8)
_log_mills = _interpolate(_mills, 4 / (4 + _REACH) - 0.625, 0.375, 6)
_log1m_ratio = _interpolate(lambda q: np.log1p(-q) / q, 0, 0.5, 5)
_quantile = _interpolate(_quantile_ratio, -2, 2.1, 14)


@inlined
def exp(x: Lanes) -> Lanes:
    """exp(x) for x below 88; at least 1e-18, so that products stay clear of slow subnormal numbers."""
    power = simd.maximum(x * (1 / _LOG2), -60.0)
    whole = simd.nearest(power)
    return _exp2(power - whole) * simd.power_of_two(whole)


@inlined
def log(x: Lanes) -> Lanes:
    """log(x) for positive x."""
    return _log(simd.mantissa(x) - 1.5) + simd.exponent(x) * _LOG2


@inlined
def _tail(x: Lanes) -> tuple[Lanes, Lanes]:
    """log Φ(-|x|), and the same plus x²/2."""
    mills = _log_mills(4.0 / (4.0 + simd.minimum(simd.absolute(x), _REACH)) - 0.625)
    return mills - 0.5 * x * x, mills


@inlined
def normal_sf(x: Lanes) -> Lanes:
    """Φ(-x)."""
    small = exp(_tail(x)[0])
    return simd.where_less(x, 0.0, 1.0 - small, small)


@inlined
def normal_quantile(u: Lanes) -> Lanes:
    """A standard normal draw from a uniform one, which is a multiple of 2**-24 in [0, 1)."""
    signed = (2.0 * u - 1.0) + 2.0**-24
    s = simd.sqrt(simd.maximum(0.0 - log((1.0 - signed) * (1.0 + signed)), 0.0))
    return signed * _quantile(s - 2.0)


@inlined
def binomial_probit(x: Lanes, hits: Lanes, misses: Lanes) -> Lanes:
    """hits log Φ(x) + misses log Φ(-x)."""
    log_small = _tail(x)[0]
    small = exp(log_small)
    common, rare = simd.where_less(x, 0.0, misses, hits), simd.where_less(x, 0.0, hits, misses)
    return common * small * _log1m_ratio(small) + rare * log_small


@inlined
def binomial_probit_slopes(x: Lanes, hits: Lanes, misses: Lanes) -> tuple[Lanes, Lanes]:
    """The first derivative of `binomial_probit`, and minus the second."""
    log_small, mills = _tail(x)
    size, small = simd.absolute(x), exp(log_small)
    steep = exp(-_LOG_ROOT_2PI - mills)  # φ / Φ(-|x|)
    gentle = steep * small / (1.0 - small)  # φ / Φ(|x|)
    common, rare = simd.where_less(x, 0.0, misses, hits), simd.where_less(x, 0.0, hits, misses)
    outwards = common * gentle - rare * simd.maximum(steep, size)
    curvature = common * gentle * (gentle + size) + rare * steep * (steep - simd.minimum(size, _REACH))
    return simd.where_less(x, 0.0, 0.0 - outwards, outwards), curvature
