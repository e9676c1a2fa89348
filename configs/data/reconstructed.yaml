# Reduce the metal artifacts of images in HU that have no raw data. Research only.
defaults:
  - _self_
  - override /algo@_global_.algo: nmar_image

name: reconstructed
source: reconstructed
path: ???       # a DICOM file or folder, NIfTI, or an array
key: null       # the series or the array, if there are several
spacing: null   # mm; by default what the file states
