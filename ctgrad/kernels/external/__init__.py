"""Other libraries' projectors behind our axes, units and autograd. Each is imported on first use."""
