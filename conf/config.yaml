# The keys that every run has. The command line and the Python functions both take their defaults
# from this folder. `palmrun problem=nmf --cfg job` prints one run's keys with their values.
defaults:
  - _self_
  - problem: denoise  # its file selects the default algorithm and data set
  - optional tuned: ${problem}_${algo}  # problem-specific algorithm defaults
  - experiment: null
  - override hydra/sweeper: resuming
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0  # the random seed; the data, the initialisation and the solver use separate streams
data_seed: null  # the seed of the generated data only, including any noise and split; null: seed
fused: true  # whether to use compiled kernels; false runs the built-in generic methods like a
  # user's method, and rejects methods that exist only as a kernel
figures: true  # whether to draw the run's figures
theory: null  # whether to print the convergence report; null: true unless the data is your own
merit: objective  # what a job returns to a sweeper such as Optuna: objective, seconds,
  # solver_seconds, iterations, stationarity, or any metric; a list for a search in several directions

stop:
  max_iter: 1000  # the maximum number of iterations
  tol: 1.0e-6  # stop once the stationarity residual is at most this; 0 disables the test; ksvd has
    # no residual and ignores it
  max_seconds: null  # the solver's time limit; an image is still reconstructed afterwards
  target: null  # stop once the objective is at most this
  max_gradients: null  # stop once the method has evaluated this many block gradients
  record_stationarity: false  # whether to record the stationarity residual in the trace at every
    # iteration
  min_gradients: null  # a second budget: a method that evaluates gradients continues beyond
    # max_seconds until it has evaluated this many; a sweep is then ranked within each budget

dataset:
  path: null  # your own file or folder; giving it selects dataset=file
  key: null  # the part of the file to read: a variable of a .mat or .npz, a workbook's sheet, an
    # .h5ad layer, or the index (from 0) of a page in a multi-page image; for classify, the column
    # or array of class labels
  degrade: null  # treat the image as ground truth, simulate the noise or blur, and score against
    # it; null: true for a named image, false for a file
  transpose: false  # swap a matrix's rows and columns
  stream: null  # whether nmf and sparse_nmf read an .h5ad, Zarr, HDF5 or .npy file in chunks,
    # instead of loading it; null: if loading it would exceed limits.memory
  axes: null  # the axes of an .npy, or of a TIFF that does not name them: y and x, c for channels,
    # z or t for frames, as in cyx
  missing: null  # a value or string that marks missing data, or a list such as [-9999,nan]; []: no
    # value is treated as a marker
  drop: null  # the rows and columns to exclude, by name, with * as a wildcard; null: the detected
    # metadata rows and columns; []: none
  header: null  # whether a table's first line holds names; null: detected
  labels: null  # whether a table's first column holds names; null: detected
  skip: null  # the number of lines to skip before a table; null: detected
  footer: null  # the number of rows to skip at the end of a table; null: detected
  separator: null  # a table's delimiter: tab, semicolon, pipe, comma or space; null: detected
  decimal: null  # a table's decimal mark: point or comma; null: detected
  encoding: null  # a table's text encoding, such as cp1252; null: detected
  long: null  # whether a table is in long format, with one entry and its indices per line; null:
    # detected
  # Each problem's defaults for the next five keys are under `generated` in its file.
  rows: null  # the number of rows of generated data; null: the problem's default
  columns: null  # the number of columns of generated data; null: the problem's default
  noise: null  # the noise level of generated data, relative to its root mean square; null: the
    # problem's default
  observed: null  # the fraction of a generated matrix's entries that is observed; null: the
    # problem's default
  condition: null  # the ratio of the largest to the smallest weight of a generated low-rank matrix's
    # components; null: 1

dask:
  scheduler: null  # the address of a running Dask scheduler, such as tcp://10.0.0.1:8786, whose
    # workers hold the data of nmf or sparse_nmf; null: this machine's threads

output:
  dtype: null  # the type of a saved image: float32 writes a TIFF that is neither rounded nor
    # clipped; null: the input's type

report:
  cost: seconds  # the cost by which a sweep compares methods: seconds, iterations, or a count such
    # as gradients
  metric: objective  # the quantity to compare: the objective, a metric such as psnr, or a trace
    # column
  maximise: null  # whether a higher metric is better; null: true for psnr, ssim, accuracy and the
    # like
  width: null  # the figures' width in inches; null: 6.5 for the comparison figures
  style: null  # a Matplotlib style, by its name or as a file

tune:
  trials: 0  # the number of settings to try for each method before a sweep, including its default
  seeds: 3  # the number of seeds per trial; the sweep itself uses different seeds
  seed: 0  # the seed for sampling the trials
  cost: null  # the cost by which trials are scored; null: report.cost, as it was at the first tuning
  metric: null  # the metric by which trials are scored; null: report.metric, as it was at the first
    # tuning
  chosen: null  # a tuned.yaml whose values are used, in place of trials

limits:
  pixels: 250.0e+6  # the maximum number of pixels in an image, checked from its header
  memory: null  # the memory limit in GB, checked before allocation against a file's header and a
    # rough estimate of the job's memory use; null: what the machine, its container and ulimit -v
    # allow
  jobs: 10000  # the maximum number of jobs in a sweep
  seconds: null  # the wall time after which a job is killed and recorded as failed, not counting
    # palmrun's start-up and compilation; null: no limit

hydra:
  job:
    name: palmrun
    chdir: false
  # The microseconds and the process id give simultaneous runs different folders.
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}_${pid:}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}_${pid:}
  output_subdir: null  # result.json holds the config
  callbacks:
    claim:  # locks the folder against other runs
      _target_: palmrun.runner.invocation.Claim
