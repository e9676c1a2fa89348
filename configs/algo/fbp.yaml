# Filtered backprojection, and FDK for a cone beam.
name: fbp
class: FBP
filter: ramp   # shepp_logan, cosine, hamming or hann are smoother
cutoff: 1.0    # as a part of the Nyquist frequency
method: auto   # backprojection, or fourier for a 2D parallel beam
