"""From a task to a proof: choose engines, branch where the task is not convex, and keep the best bounds."""
