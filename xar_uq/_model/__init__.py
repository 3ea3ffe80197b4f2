"""``fit``, and the ``SigmaModel`` that it returns."""
