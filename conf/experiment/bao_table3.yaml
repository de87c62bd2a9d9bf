# @package _global_
# Bao et al., Table 3: PSNR from two starts
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bao_table3
  analysis: bao_tables:table_3  # in palmrun/report/experiments
  grids:
    - seed=range(3) problem=denoise dataset=boat,fingerprint,hill,lena,man,peppers algo=alg2,alg3
      problem.init=dct,patches problem.sigma=5,10,15,20,25 figures=false
  quick_grids:
    - problem=denoise dataset=coins problem.samples=4000 algo=alg2,alg3 problem.init=dct,patches
      problem.sigma=25 figures=false
