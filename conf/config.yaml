# The keys that every run has. The command line and the Python functions both take their defaults
# from this folder. `palmrun problem=nmf --cfg job` prints one run's keys with their values.
defaults:
  - _self_
  - problem: denoise  # its file chooses the algorithm and the data set
  - optional tuned: ${problem}_${algo}  # where an algorithm has other values on this problem
  - experiment: null
  - override hydra/sweeper: resuming
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0  # seeds separate streams for the data, the start and the solver
data_seed: null  # seeds the generated data alone, with any noise and split; null: seed
fused: true  # false runs the built-in generic methods as a user's method runs, with no compiled
  # kernel in their place; a method that exists only as a kernel is then refused
figures: true  # whether to draw the run's figures
theory: null  # whether to print the convergence report; null: unless the data is your own
merit: objective  # what a job returns to a sweeper such as Optuna: objective, seconds,
  # solver_seconds, iterations, stationarity, or any metric

stop:
  max_iter: 1000  # the most iterations
  tol: 1.0e-6  # stop once the stationarity residual is at most this; 0 turns the test off, and
    # ksvd, which has no residual, ignores it
  max_seconds: null  # a limit on the solver's time, after which an image is still reconstructed
  target: null  # stop once the objective is at most this
  max_gradients: null  # stop once the method has evaluated this many block gradients
  record_stationarity: false  # whether the trace holds the residual at every iteration

dataset:
  path: null  # your own file or folder; giving it selects dataset=file
  key: null  # the part of the file to read: a variable of a .mat or .npz, a workbook's sheet, an
    # .h5ad's layer, or a page, from 0, of several images; for classify, the column or array of the
    # classes
  degrade: null  # take the image as ground truth, simulate the noise or blur, and score against it;
    # null: true for a named image, false for a file
  transpose: false  # swap a matrix's rows and columns
  axes: null  # the axes of an .npy, or of a TIFF that does not name them: y and x, c for bands, z
    # or t for frames, as in cyx
  missing: null  # a value or a table's word that means "no data", or a list such as [-9999,nan];
    # []: none does, whatever it looks like
  drop: null  # the rows and columns to leave out, by name, with * for any text; null: those that
    # are no measurements; []: none
  header: null  # whether a table's first line holds names; null: detected
  labels: null  # whether a table's first column holds names; null: detected
  skip: null  # the number of lines above a table; null: detected
  footer: null  # the number of a table's last rows that are not data; null: detected
  separator: null  # between a table's cells: tab, semicolon, pipe, comma or space; null: detected
  decimal: null  # a table's decimal mark: point or comma; null: detected
  encoding: null  # a table's text encoding, such as cp1252; null: detected
  long: null  # whether each line of a table holds one entry and its place; null: detected
  # A problem's own values for the next four are under `generated` in its file.
  rows: null  # the rows of generated data; null: the problem's own
  columns: null  # the columns of generated data; null: the problem's own
  noise: null  # the noise on generated data, as a share of its root mean square; null: the
    # problem's own
  observed: null  # the share of a generated matrix's entries that is seen; null: the problem's own

report:
  cost: seconds  # what a sweep's comparison charges: seconds, iterations, or a count such as
    # gradients
  metric: objective  # what it compares: the objective, a metric such as psnr, or a trace column
  maximise: null  # whether a higher metric is better; null: for psnr, ssim, accuracy and the like
  width: null  # the figures' width in inches; null: 6.5 for those of the comparison
  style: null  # a Matplotlib style, by its name or as a file

tune:
  trials: 0  # in a sweep, the settings that each method is first tried with, its default among them
  seeds: 3  # the seeds on which each trial runs, which the sweep itself does not use
  seed: 0  # seeds the choice of the trials
  cost: null  # the cost by which trials are scored; null: report.cost, as it was at the first tuning
  metric: null  # the same for report.metric
  chosen: null  # a tuned.yaml whose values are used, in place of trials

limits:
  pixels: 250.0e+6  # the largest image, which is checked from its header
  memory: null  # in GB, checked against a file's header and a rough estimate of the job's need
    # before either is allocated; null: what the machine, its container and ulimit -v allow
  jobs: 10000  # the most jobs in a sweep
  seconds: null  # the wall time after which a job is killed and recorded as failed, not counting
    # palmrun's start-up and compilation; null: no limit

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
    claim:  # keeps other runs out of the folder
      _target_: palmrun.runner.invocation.Claim
