"""Running an experiment: which frames go to which device or worker."""
