"""``engine="dask"``: a fit whose rows stay in the partitions of a Dask frame.

1. `survey` draws a bounded sample, from which the formula learns its levels and transforms.
2. `rows` sums the Gram matrix, which standardizes the columns.
3. `newton` finds a nearly unpenalized fit. Each of its passes condenses the rows to a few.
4. `estimation` runs the usual search on those few, and refits exactly at the best values of λ.
5. `uncertainty` sums the meat of the sandwich, and the figures of the summary.
"""
