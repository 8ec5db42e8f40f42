"""The table that ties CVXPY's atoms to `functions/`. An atom that is not in it goes through CVXPY's cones."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.geo_mean import GeoMean, GeoMeanApprox
from cvxpy.atoms.pnorm import Pnorm, PnormApprox
from cvxpy.atoms.quad_form import QuadForm

from cvxlap.compiler import terms
from cvxlap.compiler.columns import Columns
from cvxlap.compiler.terms import Term, along_axis, each_entry, of_matrix, of_symmetric
from cvxlap.functions.exponential import Exponential
from cvxlap.functions.infinity_norm import InfinityNorm
from cvxlap.functions.largest_eigenvalue import LargestEigenvalue
from cvxlap.functions.log_sum_exp import LogSumExp
from cvxlap.functions.logistic import Logistic
from cvxlap.functions.maximum import Maximum
from cvxlap.functions.negated_entropy import NegatedEntropy
from cvxlap.functions.negated_log import NegatedLog
from cvxlap.functions.negated_log_det import NegatedLogDet
from cvxlap.functions.nuclear_norm import NuclearNorm
from cvxlap.functions.piecewise import Piecewise
from cvxlap.functions.spectral_norm import SpectralNorm

# A concave atom is tied to its negation.
ATOMS: dict[Any, Callable[[Any, Columns], Term]] = {
    cp.abs: each_entry(Piecewise, lower=-1.0, upper=1.0, slopes=(1, -1)),
    cp.norm1: along_axis(Piecewise, lower=-1.0, upper=1.0),
    cp.huber: terms.huber,
    cp.maximum: terms.largest_argument,
    cp.minimum: terms.largest_argument,
    cp.quad_over_lin: terms.sum_of_squares,
    QuadForm: terms.quadratic_form,
    Power: terms.power,
    PowerApprox: terms.power,
    cp.logistic: each_entry(Logistic),
    cp.exp: each_entry(Exponential),
    cp.log: each_entry(NegatedLog),
    cp.log1p: each_entry(NegatedLog, shift=1.0),
    cp.entr: each_entry(NegatedEntropy),
    cp.rel_entr: terms.relative_entropy,
    cp.kl_div: terms.relative_entropy,
    cp.log_sum_exp: along_axis(LogSumExp),
    Pnorm: terms.p_norm,
    PnormApprox: terms.p_norm,
    GeoMean: terms.geometric_mean,
    GeoMeanApprox: terms.geometric_mean,
    cp.norm_inf: along_axis(InfinityNorm, slopes=(1, -1)),
    cp.max: along_axis(Maximum, slopes=(1,)),
    cp.min: along_axis(Maximum, slopes=(1,), gain=-1.0),
    cp.sum_largest: terms.sum_largest,
    cp.log_det: of_symmetric(NegatedLogDet),
    # CVXPY also constrains the argument to be symmetric.
    cp.lambda_max: of_symmetric(LargestEigenvalue, constrained=True),
    cp.normNuc: of_matrix(NuclearNorm),
    cp.sigma_max: of_matrix(SpectralNorm),
}
