"""Differentiable CT reconstruction in PyTorch. The names below are the public interface."""

from ctgrad.errors import BackendError, ConvergenceWarning, DivergenceError, InputError
from ctgrad.geometry import ConeBeam, FanBeam, Grid, ParallelBeam, VectorBeam
from ctgrad.operators.projector import Projector
from ctgrad.solvers.fbp import fbp
