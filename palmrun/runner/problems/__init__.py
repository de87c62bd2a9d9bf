"""Each problem as a job. A module here has `run(job, progress) -> Outcome`."""
