"""Projections and shrinkages, as modules. Their parameters may be tensors, and may be learned."""

from ctgrad.prox.projections import Box, L2Ball, LinfBall
from ctgrad.prox.shrinkage import PShrink
from ctgrad.prox.singular import SingularShrink, generalised_huber

__all__ = ["Box", "L2Ball", "LinfBall", "PShrink", "SingularShrink", "generalised_huber"]
