"""The paper's Table 2: four sea regimes of wind direction, wave direction and wave height."""

import twcm_jax as tw

FAMILIES = ("wrapped_cauchy", "wrapped_cauchy", "weibull")
ROWS = 1326
WEIGHTS = (0.184, 0.054, 0.546, 0.216)
RHO = (
    (-92.092, 43.331, -0.0003),
    (-0.008, 584.384, -0.218),
    (-5956.914, -0.032, 0.005),
    (-5.168, 0.864, -0.224),
)


def mixture() -> tw.Mixture:
    marginals = [
        tw.WrappedCauchy([3.869, 4.440, 5.184, 2.588], [0.834, 0.882, 0.809, 0.578]),
        tw.WrappedCauchy([3.772, 4.460, 5.692, 2.239], [0.729, 0.887, 0.432, 0.736]),
        tw.Weibull([1.781, 3.414, 0.948, 0.766], [3.207, 3.390, 1.531, 1.424]),
    ]
    return tw.Mixture(WEIGHTS, tw.TWCM(tw.TWCC.from_rho(RHO), marginals))
