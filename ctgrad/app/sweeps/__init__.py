"""Many runs: sweeps and experiments, and their reports."""
