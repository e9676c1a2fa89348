"""One ray model on several back ends, behind one differentiable operator."""

import os

FIRST_PROCESS = os.getpid()  # the one that imported ctgrad: any other was forked from it
