from . import analytic as analytic
from . import data_terms as data_terms
from . import errors as errors
from . import geometry as geometry
from . import hardening as hardening
from . import kernels as kernels
from . import learning as learning
from . import metal as metal
from . import metrics as metrics
from . import operators as operators
from . import phantoms as phantoms
from . import physics as physics
from . import prox as prox
from . import published as published
from . import regularizers as regularizers
from . import scans as scans
from . import solvers as solvers
from .analytic.fbp import fbp
from .choice.automatic import reconstruct
from .choice.cross_validation import cross_validation
from .data_terms.base import DataTerm
from .data_terms.huber import Huber
from .data_terms.least_squares import LeastSquares
from .data_terms.poisson import Poisson
from .errors import BackendError, ConvergenceWarning, DivergenceError, InputError
from .geometry import ConeBeam, FanBeam, Grid, ParallelBeam, VectorBeam
from .geometry.foreign import from_astra, from_matrices, from_tomosipo
from .geometry.slanted import laminography
from .hardening.cpls import CPLS
from .metal.baselines.bcmar import BCMAR
from .metal.baselines.inpainting import LIMAR, NMAR
from .metal.baselines.tv_inpainting import TVInpainting
from .metal.baselines.variational import JSR, TVMAR, TVTV
from .metal.finding.trace import find_metal, metal_weights
from .metal.fs_pdhg import FSPDHG
from .metal.polychromatic.poly_mar import PolyMAR
from .metal.pre_pdhg import PrePDHG
from .metal.weighted import MetalMasks
from .operators.linear import LinearOperator
from .operators.projector import Projector
from .operators.sharded import ShardedProjector
from .parameters import PerIteration
from .regularizers.base import Regularizer
from .regularizers.experts import FieldsOfExperts
from .regularizers.framelet import Framelet
from .regularizers.low_rank import LowRank
from .regularizers.non_local import NonLocal
from .regularizers.plug_and_play import PlugAndPlay
from .regularizers.surrogate import SmoothTV, Sum
from .regularizers.tfv import TFV
from .regularizers.tgv import TGV
from .regularizers.tv import AITV, TV
from .regularizers.wavelet import Wavelet
from .solvers.adm import ADM
from .solvers.cgls import CGLS
from .solvers.engine.base import Report, Solver
from .solvers.fixed_point import FixedPointProximity
from .solvers.learned_pdhg import LearnedPDHG
from .solvers.pdhg import PDHG
from .solvers.sart import SART
from .solvers.sqs import SQS
from .solvers.tuning.noise_model import photon_weights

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
    "from_matrices",
    "from_tomosipo",
    "laminography",
    "metal_weights",
    "photon_weights",
    "reconstruct",
]

__version__: str
