"""What a family is: a sum of fixed matrices, or a simpler sum with a change of low rank.

What is recognised is a guess about the other points. It is compared with the true A(p) entry by
entry, because a norm would hide a change in the small entries.
"""

from neumatc_linalg._sources.structure.near_sums import NearSum
from neumatc_linalg._sources.structure.search import Structure, recognise, recognition_cost, spread
from neumatc_linalg._sources.structure.sums import EntryPattern, Sum

__all__ = ["EntryPattern", "NearSum", "Structure", "Sum", "recognise", "recognition_cost", "spread"]
