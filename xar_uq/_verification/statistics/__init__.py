"""The sums behind a report, and the tests on them."""
