"""From a prior's image to its error bars.

1. `spectrum` estimates the scan's power at every frequency, measured or not.
2. `holdout` runs the prior again without some samples, and `size` finds the error's power.
3. `model` builds the sparse linear model round the image, and `DoubleLoop` finds its posterior.
4. `full_scan` turns the posterior's draws into magnitudes. Their spread is the std.
5. `questions` answers for regions and features from the same posterior.
"""
