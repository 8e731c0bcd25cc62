"""Running a pipeline under SLURM: the job script, and the jobs that supply workers."""
