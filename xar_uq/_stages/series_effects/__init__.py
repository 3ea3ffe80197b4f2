"""Each series' corrections to the centre and to σ, shrunk toward the model that all series share.

A series is one run of errors through time: a station, at one lead if there are several. The
corrections are the random intercepts and slopes of a mixed model, and a factor on σ.
"""
