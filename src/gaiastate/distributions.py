"""PyMC distributions for your own models of Gaia's detections. Both can draw, and work with any sampler.

x = ProbitOU("x", t_cells, level, sd, timescale)
GapChain("detected", t, pm.math.invprobit(x[cell]), q, r, observed=detected)
"""

from gaiastate.models.efficiency.distribution import ProbitOU
from gaiastate.models.gaps.distribution import GapChain

__all__ = ["GapChain", "ProbitOU"]
