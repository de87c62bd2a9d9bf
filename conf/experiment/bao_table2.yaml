# @package _global_
# Bao et al., Table 2: PSNR of five methods
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bao_table2
  analysis: bao_tables:table_2  # in palmrun/report/experiments
  add_to: 1
  grids:
    - problem=denoise dataset=boat,fingerprint,hill,lena,man,peppers algo=dct,ksvd,palm,alg2,alg3
      problem.sigma=5,10,15,20,25 figures=false
    # For the verdicts: two more seeds, and equal warm-ups
    - seed=1,2 problem=denoise dataset=boat,fingerprint,hill,lena,man,peppers
      algo=dct,ksvd,palm,alg2,alg3 problem.sigma=5,10,15,20,25 figures=false
    - seed=range(3) problem=denoise dataset=boat,fingerprint,hill,lena,man,peppers algo=palm,alg2
      algo.warmup=0 problem.sigma=5,10,15,20,25 figures=false
    - seed=range(3) problem=denoise dataset=boat,fingerprint,hill,lena,man,peppers algo=alg2
      algo.warmup=1 problem.sigma=5,10,15,20,25 figures=false
  quick_grids:
    - problem=denoise dataset=coins problem.samples=4000 algo=dct,ksvd,palm,alg2,alg3
      problem.sigma=15,25 figures=false
    - problem=denoise dataset=coins problem.samples=4000 algo=palm,alg2 algo.warmup=0
      problem.sigma=15,25 figures=false
    - problem=denoise dataset=coins problem.samples=4000 algo=alg2 algo.warmup=1
      problem.sigma=15,25 figures=false
