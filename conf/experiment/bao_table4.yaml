# @package _global_
# Bao et al., Table 4: recognition on Extended YaleB
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bao_table4
  analysis: bao_tables:table_4  # in palmrun/report/experiments
  grids:
    - problem=classify dataset=yaleb_random problem.case=b,c algo=ksvd,alg2,palm seed=0,1,2
      figures=false
    - problem=classify dataset=yaleb_random problem.case=d algo=alg3 seed=0,1,2 figures=false
  quick_grids:
    - problem=classify dataset=generated problem.case=b,c algo=ksvd,alg2,palm seed=0 figures=false
    - problem=classify dataset=generated problem.case=d algo=alg3 seed=0 figures=false
