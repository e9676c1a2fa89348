"""One ray model on several back ends, behind one differentiable operator."""
