"""Arrays in, arrays out.

Every kernel is built once from the data, then evaluated at subject weights of shape
(subjects, batch). Sampling weights, resamples and nudged weights therefore share one path.
In shapes, a last axis named batch holds the resamples, or the outputs of a backward pass.
"""
