# @package _global_
# Bao et al., Table 1: time by patch size
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bao_table1
  analysis: bao_costs:table_1  # in palmrun/report/experiments
  timed: true
  add_to: 1
  grids:
    - problem=denoise dataset=lena algo=ksvd,palm,alg2,alg3 problem.patch=6,8,10,12,14,16
      seed=range(2) stop.tol=0 figures=false
    # With PALM's one unit step, and on other images and noise levels
    - problem=denoise dataset=lena algo=alg2 algo.warmup=1 problem.patch=6,8,10,12,14,16
      seed=range(2) stop.tol=0 figures=false
    - problem=denoise dataset=fingerprint problem.sigma=5,25 algo=ksvd,palm,alg3 seed=range(3)
      stop.tol=0 figures=false
    - problem=denoise dataset=fingerprint problem.sigma=5,25 algo=alg2 algo.warmup=1 seed=range(3)
      stop.tol=0 figures=false
  quick_grids:
    - problem=denoise dataset=coins problem.samples=4000 algo=ksvd,palm,alg2,alg3
      problem.patch=6,8 stop.tol=0 figures=false
    - problem=denoise dataset=coins problem.samples=4000 algo=alg2 algo.warmup=1 problem.patch=6,8
      stop.tol=0 figures=false
