# @package _global_
# The keys common to all experiments. Each of its grids is the command line of a sweep.
experiment:
  quick: false  # run quick_grids instead: a reduced, offline version that does not reproduce the
    # paper
  first_seed: 0  # an offset added to each of the experiment's seeds
  add: []  # additional algorithms to compare with the paper's
  add_to: null  # the number of grids, from the first, to which those algorithms are added; null:
    # all
  if_present: []  # overrides with which every grid runs again, if their data set is available
  common: null  # overrides with which every grid begins
  quick_common: null  # overrides that follow those in the quick version
  analysis: null  # module:function, which is called with the result of palmrun.load
  timed: false  # run one job at a time, regardless of the launcher

hydra:
  mode: MULTIRUN
  sweep:
    dir: outputs/${quick_prefix:${experiment.quick}}${experiment.name}  # fixed, so that it resumes
