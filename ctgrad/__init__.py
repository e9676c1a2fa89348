"""Differentiable CT reconstruction in PyTorch.

The public interface is `__all__` here and in the packages `operators`, `prox`, `physics`,
`phantoms`, `scans`, `published`, `learning` and `metrics`.
"""

import importlib
from types import ModuleType

from ctgrad import metrics as metrics
from ctgrad import published as published
from ctgrad.analytic.fbp import fbp
from ctgrad.choice.automatic import reconstruct
from ctgrad.choice.cross_validation import cross_validation
from ctgrad.data_terms.base import DataTerm
from ctgrad.data_terms.huber import Huber
from ctgrad.data_terms.least_squares import LeastSquares
from ctgrad.data_terms.poisson import Poisson
from ctgrad.docstrings import complete
from ctgrad.errors import BackendError, ConvergenceWarning, DivergenceError, InputError
from ctgrad.geometry import ConeBeam, FanBeam, Grid, ParallelBeam, VectorBeam
from ctgrad.geometry.foreign import from_astra, from_tomosipo
from ctgrad.hardening.cpls import CPLS
from ctgrad.metal.baselines.bcmar import BCMAR
from ctgrad.metal.baselines.inpainting import LIMAR, NMAR
from ctgrad.metal.baselines.tv_inpainting import TVInpainting
from ctgrad.metal.baselines.variational import JSR, TVMAR, TVTV
from ctgrad.metal.finding.trace import find_metal, metal_weights
from ctgrad.metal.fs_pdhg import FSPDHG
from ctgrad.metal.polychromatic.poly_mar import PolyMAR
from ctgrad.metal.pre_pdhg import PrePDHG
from ctgrad.metal.weighted import MetalMasks
from ctgrad.moved import keep_old_names
from ctgrad.operators.linear import LinearOperator
from ctgrad.operators.projector import Projector
from ctgrad.operators.sharded import ShardedProjector
from ctgrad.parameters import PerIteration
from ctgrad.regularizers.base import Regularizer
from ctgrad.regularizers.experts import FieldsOfExperts
from ctgrad.regularizers.framelet import Framelet
from ctgrad.regularizers.low_rank import LowRank
from ctgrad.regularizers.non_local import NonLocal
from ctgrad.regularizers.plug_and_play import PlugAndPlay
from ctgrad.regularizers.surrogate import SmoothTV, Sum
from ctgrad.regularizers.tfv import TFV
from ctgrad.regularizers.tgv import TGV
from ctgrad.regularizers.tv import AITV, TV
from ctgrad.regularizers.wavelet import Wavelet
from ctgrad.solvers.adm import ADM
from ctgrad.solvers.cgls import CGLS
from ctgrad.solvers.engine.base import Report, Solver
from ctgrad.solvers.fixed_point import FixedPointProximity
from ctgrad.solvers.learned_pdhg import LearnedPDHG
from ctgrad.solvers.pdhg import PDHG
from ctgrad.solvers.sart import SART
from ctgrad.solvers.sqs import SQS
from ctgrad.solvers.tuning.noise_model import photon_weights

__all__ = [
    "ADM",
    "AITV",
    "BCMAR",
    "CGLS",
    "CPLS",
    "FSPDHG",
    "JSR",
    "LIMAR",
    "NMAR",
    "PDHG",
    "SART",
    "SQS",
    "TFV",
    "TGV",
    "TV",
    "TVMAR",
    "TVTV",
    "BackendError",
    "ConeBeam",
    "ConvergenceWarning",
    "DataTerm",
    "DivergenceError",
    "FanBeam",
    "FieldsOfExperts",
    "FixedPointProximity",
    "Framelet",
    "Grid",
    "Huber",
    "InputError",
    "LearnedPDHG",
    "LeastSquares",
    "LinearOperator",
    "LowRank",
    "MetalMasks",
    "NonLocal",
    "ParallelBeam",
    "PerIteration",
    "PlugAndPlay",
    "Poisson",
    "PolyMAR",
    "PrePDHG",
    "Projector",
    "Regularizer",
    "Report",
    "ShardedProjector",
    "SmoothTV",
    "Solver",
    "Sum",
    "TVInpainting",
    "VectorBeam",
    "Wavelet",
    "cross_validation",
    "fbp",
    "find_metal",
    "from_astra",
    "from_tomosipo",
    "metal_weights",
    "photon_weights",
    "reconstruct",
]

keep_old_names(__name__)
complete(__name__)


def __getattr__(name: str) -> ModuleType:
    """These packages are imported on first use, as in `ctgrad.phantoms.head()`."""
    if name not in ("learning", "phantoms", "physics", "scans"):
        raise AttributeError(f"module 'ctgrad' has no attribute {name!r}")
    return importlib.import_module(f"ctgrad.{name}")
