"""Distributions, and the kinds of quantity that they describe: bounded, stepped or circular."""
