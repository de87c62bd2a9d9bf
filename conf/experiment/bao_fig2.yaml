# @package _global_
# Bao et al., Figure 2: the objective
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bao_fig2
  analysis: bao_figures:figure_2  # in palmrun/report/experiments
  grids:
    - seed=range(3) problem=denoise dataset=boat,fingerprint,hill,lena,man,peppers
      algo=palm,alg2,alg3 stop.tol=0 figures=false
    - seed=range(3) problem=denoise dataset=boat,fingerprint,hill,lena,man,peppers algo=palm,alg2
      algo.warmup=0 stop.tol=0 figures=false
    - seed=range(3) problem=denoise dataset=boat,fingerprint,hill,lena,man,peppers algo=alg2
      algo.warmup=1 stop.tol=0 figures=false
  quick_grids:
    - problem=denoise dataset=coins problem.samples=4000 algo=palm,alg2,alg3 stop.tol=0
      figures=false
    - problem=denoise dataset=coins problem.samples=4000 algo=palm,alg2 algo.warmup=0 stop.tol=0
      figures=false
    - problem=denoise dataset=coins problem.samples=4000 algo=alg2 algo.warmup=1 stop.tol=0
      figures=false
