"""From a task to a bracket: choose engines, branch where the task is not convex, and keep the best bounds."""
