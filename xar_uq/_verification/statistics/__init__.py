"""The sums behind a verification report, and the statistical tests on them, in plain arrays."""
