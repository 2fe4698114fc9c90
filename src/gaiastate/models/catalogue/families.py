"""The two distributions from which the columns of a row are drawn. Both rest on a standard normal score z.

    a flag:    true where z < η₀                            (a probit regression)
    a number:  y = η₁ + exp(η₂) sinh((z + η₀) / exp(η₃))    (Johnson's S_U: skewed, with long tails)

The η are linear predictors, (predictor, ...). A field's effect adds to η₀. So the average over an effect of
variance v is exact, and of the same form, with z multiplied by *width* = √(1 + v).
"""

import numpy as np
from scipy.special import log_ndtr, softmax

_SCORES = np.linspace(-3.5, 3.5, 15)
_WEIGHTS = softmax(-(_SCORES**2) / 2)
_LOG_ROOT = np.log(2 * np.pi) / 2


class Flag:
    """P(y = 1) = Φ(η₀ / width)."""

    predictors = 1

    @staticmethod
    def log_density(y: np.ndarray, eta: np.ndarray, width: np.ndarray) -> np.ndarray:
        """Of each observation."""
        return log_ndtr((2 * y - 1) * eta[0] / width)

    @staticmethod
    def gradient(y: np.ndarray, eta: np.ndarray, width: np.ndarray) -> np.ndarray:
        """Of the log density, (predictor, observation)."""
        x = (2 * y - 1) * eta / width
        return (2 * y - 1) * np.exp(-(x**2) / 2 - _LOG_ROOT - log_ndtr(x)) / width

    @staticmethod
    def information(y: np.ndarray, eta: np.ndarray, width: np.ndarray) -> np.ndarray:
        """Minus the second derivative, (predictor, predictor, observation). It is always positive."""
        slope = Flag.gradient(y, eta, width)
        return (slope * (slope + eta / width**2))[None]

    @staticmethod
    def leverage(eta: np.ndarray) -> np.ndarray:
        """How much of a change in η₀ a unit change in each predictor is worth."""
        return np.ones_like(eta)


class Number:
    """P(y ≤ value) = Φ(`score`(value))."""

    predictors = 4

    @staticmethod
    def score(y: np.ndarray, eta: np.ndarray, width: np.ndarray) -> np.ndarray:
        """The z that gives y."""
        return (np.exp(eta[3]) * np.arcsinh((y - eta[1]) * np.exp(-eta[2])) - eta[0]) / width

    @staticmethod
    def value(z: np.ndarray, eta: np.ndarray, width: np.ndarray) -> np.ndarray:
        """The y that z gives."""
        return eta[1] + np.exp(eta[2]) * np.sinh((width * z + eta[0]) * np.exp(-eta[3]))

    @staticmethod
    def log_density(y: np.ndarray, eta: np.ndarray, width: np.ndarray) -> np.ndarray:
        """Of each observation."""
        slope = eta[3] - np.log(width * np.hypot(y - eta[1], np.exp(eta[2])))
        return slope - Number.score(y, eta, width) ** 2 / 2 - _LOG_ROOT

    @staticmethod
    def gradient(y: np.ndarray, eta: np.ndarray, width: np.ndarray) -> np.ndarray:
        """Of the log density, (predictor, observation)."""
        t = (y - eta[1]) * np.exp(-eta[2])
        z, root = Number.score(y, eta, width), np.hypot(1, t)
        by_t = -(z * np.exp(eta[3]) / width + t / root) / root
        return np.array([z / width, -by_t * np.exp(-eta[2]), -by_t * t - 1, 1 - z * (z + eta[0] / width)])

    @staticmethod
    def information(y: np.ndarray, eta: np.ndarray, width: np.ndarray) -> np.ndarray:
        """Fisher's, (predictor, predictor, observation), by quadrature over z."""
        slopes = Number.gradient(Number.value(_SCORES[:, None], eta, width), eta, width)
        return np.einsum("aqn,bqn->abn", slopes * _WEIGHTS[:, None], slopes)

    @staticmethod
    def leverage(eta: np.ndarray) -> np.ndarray:
        """How much of a change in η₀ a unit change in each predictor is worth, at the median."""
        steep, angle = np.exp(eta[3]), eta[0] * np.exp(-eta[3])
        return np.array(
            [np.ones_like(angle), steep * np.exp(-eta[2]) / np.cosh(angle), steep * np.tanh(angle), -eta[0]]
        )


type Family = type[Flag] | type[Number]
