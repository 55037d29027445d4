"""The driver: plans a job as tasks, gathers them and gives the verdict."""
