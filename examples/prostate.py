"""Which clinical measures predict prostate-specific antigen? This draws the README's picture."""

import berhureg

data = berhureg.datasets.load_prostate()
res = berhureg.rlm("lpsa ~ .", data).fit().relax()
print(res.summary())

res.plot_effects().savefig("effects.png")
print("\nThe effects of the selected variables are drawn in effects.png.")
