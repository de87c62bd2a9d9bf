# @package _global_
# Bao et al., Figure 1: the increments of the codes
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bao_fig1
  analysis: bao_figures:figure_1  # in palmrun/report/experiments
  grids:
    - seed=range(3) problem=denoise dataset=lena algo=ksvd,alg2 stop.max_iter=400 stop.tol=0
      figures=false
    - seed=range(3) problem=denoise dataset=lena algo=alg2 algo.warmup=0 stop.max_iter=400
      stop.tol=0 figures=false
  quick_grids:
    - problem=denoise dataset=coins problem.samples=4000 algo=ksvd,alg2 stop.max_iter=100
      stop.tol=0 figures=false
    - problem=denoise dataset=coins problem.samples=4000 algo=alg2 algo.warmup=0 stop.max_iter=100
      stop.tol=0 figures=false
