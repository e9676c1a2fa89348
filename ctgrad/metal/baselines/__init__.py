"""The methods that Wang et al. compare theirs with."""
