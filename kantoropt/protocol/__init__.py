"""The forces that carry out a plan, and their replay."""
