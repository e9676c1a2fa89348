"""Linear maps with exact transposes: modules that are called as `K(x)` and `K.T(y)`."""
