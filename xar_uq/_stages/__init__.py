"""The stages of the statistical model, each of which learns one part of the forecast.

With f the deterministic forecast and x the inputs, an observation is modelled as

    y = f + centre(x) + σ(x) z,    z ~ F.

`contract` defines what a stage is, `order` lists the stages, and `learning` fits them in turn. All
of them work on plain arrays, and none knows xarray.
"""
