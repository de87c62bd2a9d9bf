# The root config. docs/config.md lists every key; `palmrun --cfg job` prints their values.
defaults:
  - _self_
  # These two hold the defaults, which come from the typed settings classes.
  - general
  - optional settings: ${problem}_${algo}
  - problem: denoise
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  job:
    name: palmrun
    chdir: false
  # The microsecond and the process id keep runs that start together apart.
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}_${pid:}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}_${pid:}
  output_subdir: null  # result.json holds the config
  callbacks:
    take_over:
      _target_: palmrun.runner.launch.TakeOver
