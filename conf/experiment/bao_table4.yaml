# @package _global_
# Bao et al., Table 4: recognition
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bao_table4
  analysis: bao_recognition:table_4  # in palmrun/report/experiments
  grids:
    - problem=classify dataset=yaleb_random problem.case=b,c algo=ksvd,alg2,palm seed=range(4)
      figures=false problem.alpha=[0.01,0.1,1] problem.tau=[1e-3,0.1] problem.beta=[1e-4,0.01]
      problem.mu=[1e-5,1e-3]
    - problem=classify dataset=yaleb_random problem.case=d algo=alg3 seed=range(4) figures=false
      problem.alpha=[0.01,0.1,1] problem.tau=[1e-3,0.1] problem.beta=[1e-4,0.01]
      problem.mu=[1e-5,1e-3]
  if_present:
    # The dictionaries have Jiang, Lin and Davis's sizes
    - dataset=ar problem.atoms=500
    - dataset=caltech101 problem.train=5 problem.atoms=510
    - dataset=caltech101 problem.train=10 problem.atoms=1020
    - dataset=caltech101 problem.train=15 problem.atoms=1530
    - dataset=caltech101 problem.train=20 problem.atoms=2040
    - dataset=caltech101 problem.train=25 problem.atoms=2550
    - dataset=caltech101 problem.train=30 problem.atoms=3060
    - dataset=scene15 problem.atoms=450
  quick_grids:
    - problem=classify dataset=generated problem.case=b,c algo=ksvd,alg2,palm figures=false
      problem.alpha=[0.1,1]
    - problem=classify dataset=generated problem.case=d algo=alg3 figures=false
      problem.alpha=[0.1,1]
