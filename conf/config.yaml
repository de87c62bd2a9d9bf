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
  # Microseconds keep runs that start in the same second apart.
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  output_subdir: null  # result.json holds the config
  callbacks:
    take_over:
      _target_: palmrun.runner.launch.TakeOver
