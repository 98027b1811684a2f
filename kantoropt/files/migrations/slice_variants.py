"""Sheared plans and sliced rays were kinds of their own. Now an array tells them from the plain ones."""

import numpy as np

from kantoropt.bounds.slices.duals import SlicePotential
from kantoropt.bounds.slices.plans import SliceCommon, SliceDensity
from kantoropt.files.migrations import Migration

RETIRED: dict[str, Migration] = {
    "sheared_density": lambda arrays, _: SliceDensity(**arrays),
    "sheared_common": lambda arrays, _: SliceCommon(**arrays),
    "slice_refutation": lambda arrays, _: SlicePotential(**arrays, is_ray=np.array(True)),
}
