"""Networks, data sets and losses for training. All of it is plain torch."""

from ctgrad.learning.batches import Batch
from ctgrad.learning.image_folder import ImageFolder
from ctgrad.learning.loading import load_weights
from ctgrad.learning.lodopab import LoDoPaB
from ctgrad.learning.losses import left_out_loss, noise2inverse_loss, supervised_loss
from ctgrad.learning.networks import FBPUNet, LearnedPrimalDual
from ctgrad.learning.random_phantoms import RandomBodies, RandomDiscs
from ctgrad.learning.simulated import SimulatedScans

__all__ = [
    "Batch",
    "FBPUNet",
    "ImageFolder",
    "LearnedPrimalDual",
    "LoDoPaB",
    "RandomBodies",
    "RandomDiscs",
    "SimulatedScans",
    "left_out_loss",
    "load_weights",
    "noise2inverse_loss",
    "supervised_loss",
]
