# @package _global_
# Attouch et al., Example 2: compressive sensing
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: pam_sensing
  analysis: proximal:sensing  # in palmrun/report/experiments
  grids:
    - problem=sensing algo=pam,reweighted,l1 problem.sparsity=20,25,29,33,37,40,45,50,55
      problem.trials=30 figures=false
  quick_grids:
    - problem=sensing algo=pam,reweighted,l1 problem.sparsity=25,40 problem.trials=5 figures=false
