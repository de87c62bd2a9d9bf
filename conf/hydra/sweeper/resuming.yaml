# Every combination of the values, skipping the jobs that have finished
_target_: hydra_plugins.palmrun_sweeper.ResumingSweeper
max_batch_size: null  # the maximum number of jobs passed to the launcher at once
params: null  # more keys to sweep, as in {problem.rank: '2,3'}
