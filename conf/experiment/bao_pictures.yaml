# @package _global_
# Bao et al., Figures 3 to 5: images and dictionaries
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bao_pictures
  analysis: bao_figures:figures_3_to_5  # in palmrun/report/experiments
  grids:
    - problem=denoise dataset=boat,fingerprint,hill,lena,man,peppers algo=alg2 figures=false
    - problem=denoise dataset=lena algo=ksvd figures=false
  quick_grids:
    - problem=denoise dataset=camera,coins problem.samples=4000 algo=alg2 figures=false
    - problem=denoise dataset=coins problem.samples=4000 algo=ksvd figures=false
