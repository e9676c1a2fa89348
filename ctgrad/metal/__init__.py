"""Metal: its segmentation, its trace, the weights made of them, and the methods that need them."""
