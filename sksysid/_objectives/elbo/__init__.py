"""The evidence lower bound, and the paper's three families of posteriors.

`bound` has the ELBO of any Gauss-Markov posterior. `per_sample` has the time-varying
and the steady-state family, whose means are free. `convolution` has the convolution
smoother, whose means are a filter of the data. `profiled` eliminates any of the three.
"""
