"""From a driver's arguments to a plan: the task, the algorithm, and how it is run."""
