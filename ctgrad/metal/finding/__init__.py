"""Where the metal lies, in the image and in the sinogram."""
