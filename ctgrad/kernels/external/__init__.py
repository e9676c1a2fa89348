"""Other libraries' projectors behind our axes, units and autograd. Each loads on first use."""
