"""A potential with a few knobs: their best schedule, beside the limit of full control."""
