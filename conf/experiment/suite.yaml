# @package _global_
# The benchmark suite: every generic method on 112 instances of 10 problems
defaults:
  - /mode: experiment
  - _self_

# Results are comparable only within one version. Any change to the instances or to the budgets
# needs a new version; a new method does not.
experiment:
  name: suite
  version: 1
  timed: true
  common: algo=palm,ipalm,ipalm_plain,apg,nam_ag,hybrid,pam,bcd,ibpg,titan,bmme,mue,ao_admm,spring,spring_saga
    seed=range(4) fused=false figures=false
    stop.max_seconds=0.15 stop.min_gradients=300 stop.max_iter=2000
  grids:
    # Convex penalties
    - problem=nmf dataset=synthetic dataset.rows=100 dataset.columns=200 dataset.condition=1,100
    - problem=nmf dataset=lfw problem.rank=10
    - problem=nmf dataset=synthetic dataset.rows=80 dataset.columns=120 problem.rank=10
      problem.holdout=0.2
    - problem=nmf dataset=synthetic dataset.rows=50 dataset.columns=80 problem.rank=8 problem.loss=kl
    - problem=sparse_nmf dataset=synthetic dataset.rows=100 dataset.columns=200 problem.rank=10
      problem.penalty=l1 problem.lam=1
    - problem=ntf dataset=stick_figures problem.rank=6,12
    - problem=onmf problem.init=random dataset.condition=1,30
    - problem=onmf dataset=lfw problem.rank=5 problem.init=random
    - problem=rpca problem.init=random dataset.observed=1,0.7
    - problem=completion problem.lam=1 problem.init=random dataset.rows=100 dataset.columns=150
      dataset.noise=0.05 dataset.condition=1,30
    - problem=completion dataset=coins problem.rank=8 problem.lam=1 problem.init=random
      problem.holdout=0.9
    - problem=recovery problem.lam=0.1 problem.init=random dataset.rows=15 dataset.columns=20
      dataset.observed=0.5 dataset.condition=1,30
    - problem=bss problem.lam=0.05 problem.init=random dataset.columns=1000
    - problem=bss problem.lam=0.05 problem.init=random dataset.columns=1000 dataset.rows=8
      problem.rank=12 dataset.noise=0.1
    - problem=dictionary problem.penalty=l1 problem.init=random problem.atoms=30 dataset.columns=300
    # Nonconvex penalties and constraints
    - problem=sparse_nmf dataset=lfw problem.rank=10 problem.density_x=0.25
    - problem=sparse_nmf dataset=coins problem.rank=10 problem.penalty=l0 problem.lam=0.01
    - problem=rpca problem.penalty=mcp problem.init=random problem.lam=1
    - problem=rpca problem.penalty=lhalf problem.init=random problem.lam=0.5 dataset.condition=10
    - problem=dictionary problem.sparsity=3 problem.init=random problem.atoms=30 dataset.columns=300
    - problem=correlation problem.rank=3,10 problem.init=random
  quick_common: seed=0 stop.max_seconds=0.02 stop.min_gradients=20 stop.max_iter=30
  quick_grids:
    - problem=nmf dataset=synthetic dataset.rows=40 dataset.columns=60 problem.rank=5
    - problem=sparse_nmf dataset=lfw problem.rank=5
    - problem=ntf dataset=stick_figures problem.rank=3
    - problem=onmf problem.init=random
    - problem=rpca problem.init=random dataset.rows=40 dataset.columns=60
    - problem=completion problem.lam=1 problem.init=random dataset.rows=40 dataset.columns=60
    - problem=recovery problem.lam=0.1 problem.init=random dataset.rows=15 dataset.columns=20
    - problem=bss problem.lam=0.05 problem.init=random dataset.columns=300
    - problem=dictionary problem.penalty=l1 problem.init=random problem.atoms=30 dataset.columns=100
    - problem=correlation problem.init=random
