# @package _global_
# Xu and Yin: low-rank recovery, the L1 dictionary, source separation and NMF
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bcd_applications
  analysis: xu_yin:applications  # in palmrun/report/experiments
  grids:
    - problem=recovery problem.lam=0.1 problem.init=random algo=apg,palm seed=range(3)
      stop.max_iter=2000 figures=false
    - problem=completion problem.lam=1 problem.init=random algo=apg,palm seed=range(3)
      stop.max_iter=2000 figures=false
    - problem=dictionary problem.penalty=l1 problem.init=random algo=apg,palm seed=range(3)
      stop.max_iter=2000 figures=false
    - problem=bss problem.lam=0.05 problem.init=random algo=apg,palm seed=range(3)
      stop.max_iter=2000 figures=false
    - problem=nmf dataset=synthetic dataset.rows=100 dataset.columns=200 algo=apg,palm seed=range(3)
      stop.max_iter=2000 figures=false
  quick_grids:
    - problem=recovery problem.lam=0.1 problem.init=random algo=apg,palm stop.max_iter=60
      figures=false
    - problem=completion problem.lam=1 problem.init=random algo=apg,palm stop.max_iter=60
      figures=false
    - problem=dictionary problem.penalty=l1 problem.init=random algo=apg,palm stop.max_iter=60
      figures=false
    - problem=bss problem.lam=0.05 problem.init=random algo=apg,palm stop.max_iter=60
      figures=false
