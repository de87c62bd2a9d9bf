# @package _global_
# Bao et al., Table 1: time by patch size
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bao_table1
  analysis: bao_tables:table_1  # in palmrun/report/experiments
  timed: true
  grids:
    - problem=denoise dataset=lena algo=ksvd,palm,alg2,alg3 problem.patch=6,8,10,12,14,16
      seed=0,1,2 stop.tol=0 figures=false
  quick_grids:
    - problem=denoise dataset=coins problem.samples=4000 algo=ksvd,palm,alg2,alg3
      problem.patch=6,8 stop.tol=0 figures=false
