"""An accelerator for `factor.algorithm`: the same pivots, without sorting every column.

It also serves patches that are sharded, on disk or in factored form, and never changes them.

stages      the loop, which reflects a small (K, r, r) factor in place of the patches
scoring     the search over the columns, by branch and bound or by sorting them all
bounds      the bound, with a worked example
summary     the counts for that bound, kept up to date as patches move
levels      the ratios, quantised to a byte each
cuts        the exact optimum within a few columns
downdating  stored residual norms, for patches of high rank
"""
